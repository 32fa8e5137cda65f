import type { Installation } from '../postgres/installation.ts';
import type { StorageSpec } from '../spec/spec.ts';
import type { Storage, StorageContext } from './storage.ts';

/** Loads only the kind that the spec names. */
export async function openStorage({ kind }: StorageSpec, context: StorageContext): Promise<Storage> {
  switch (kind) {
    case 'local':
      return new (await import('./stock/local.ts')).LocalStorage(context);
    case 'neon':
      return new (await import('./neon/neon-storage.ts')).NeonStorage(context);
    case 'postgres':
      return new (await import('./copy/postgres-storage.ts')).PostgresStorage(context);
    case 'archive':
      return new (await import('./copy/archive-storage.ts')).ArchiveStorage(context);
  }
}

export async function loadLikelyStorage(installation: Installation): Promise<void> {
  await ((await installation.isNeonBuild()) ? import('./neon/neon-storage.ts') : import('./stock/local.ts'));
}
