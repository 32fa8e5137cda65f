import type { Connstring } from './connstring.ts';
import type { NeonStorageSpec } from './neon-spec.ts';

export type StorageSpec = NeonStorageSpec | LocalStorageSpec | PostgresStorageSpec | ArchiveStorageSpec;

export interface LocalStorageSpec {
  kind: 'local';
}

export interface PostgresStorageSpec {
  kind: 'postgres';
  source: Connstring;
  slot: string | undefined;
}

export interface ArchiveStorageSpec {
  kind: 'archive';
  /** A path, or a `file:`, `http:` or `https:` URL. */
  url: string;
  restoreCommand: string | undefined;
}
