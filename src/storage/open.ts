import type { StorageSpec } from '../spec/spec.ts';
import type { Storage, StorageContext } from './storage.ts';

/** Loads only the kind that the spec names. */
export async function openStorage({ kind }: StorageSpec, context: StorageContext): Promise<Storage> {
  if (kind === 'local') return new (await import('./stock/local.ts')).LocalStorage(context);
  throw new Error(`${kind} storage is not available`);
}
