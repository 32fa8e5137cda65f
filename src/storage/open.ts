import type { Installation } from '../postgres/installation.ts';
import type { StorageSpec } from '../spec/spec.ts';
import type { Storage, StorageContext } from './storage.ts';

/** Loads only the kind that the spec names. */
export async function openStorage({ kind }: StorageSpec, context: StorageContext): Promise<Storage> {
  if (kind === 'local') return new (await import('./stock/local.ts')).LocalStorage(context);
  if (kind === 'neon') return new (await import('./neon/neon-storage.ts')).NeonStorage(context);
  throw new Error(`${kind} storage is not available`);
}

export async function loadLikelyStorage(installation: Installation): Promise<void> {
  await ((await installation.isNeonBuild()) ? import('./neon/neon-storage.ts') : import('./stock/local.ts'));
}
