import type { Connstring } from './connstring.ts';
import type { NeonStorageSpec } from './neon-spec.ts';
import type { ImportStorageSpec } from './schema/import-storage.ts';
import type { InitdbOptions } from './schema/initdb-options.ts';
import type { RecoverTo } from './schema/recover-to.ts';

export type StorageSpec =
  | NeonStorageSpec
  | LocalStorageSpec
  | PostgresStorageSpec
  | ArchiveStorageSpec
  | CommandStorageSpec
  | ImportStorageSpec;

export interface LocalStorageSpec {
  kind: 'local';
  initdb?: InitdbOptions;
}

/** From a tablespace's directory at the source to its directory here. Both are absolute and normalised. */
export type TablespaceMapping = ReadonlyMap<string, string>;

/** What the kinds that make a physical copy of another cluster have in common. */
export interface PhysicalCopySpec {
  recoverTo?: RecoverTo | undefined;
  tablespaceMapping?: TablespaceMapping | undefined;
}

export interface PostgresStorageSpec extends PhysicalCopySpec {
  kind: 'postgres';
  source: Connstring;
  slot: string | undefined;
}

export interface ArchiveStorageSpec extends PhysicalCopySpec {
  kind: 'archive';
  /** A path, or a `file:`, `http:`, `https:` or `s3:` URL. */
  url: string;
  restoreCommand: string | undefined;
}

export interface CommandStorageSpec extends PhysicalCopySpec {
  kind: 'command';
  /** The program and its arguments. */
  command: string[];
  restoreCommand: string | undefined;
}
