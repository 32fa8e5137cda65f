import type { Installation } from '../postgres/installation.ts';
import type { Spec } from '../spec/spec.ts';
import type { StorageContext } from './context.ts';
import { isToBeAdopted } from './directory.ts';
import { readMark } from './mark.ts';
import type { RunMode } from './run-mode.ts';

/** Loads only the mode that the spec needs. */
export async function openRunMode({ storage, mode }: Spec, context: StorageContext): Promise<RunMode> {
  if (storage.kind === 'neon') return new (await import('./neon/neon-mode.ts')).NeonMode(context);
  if (mode.kind === 'replica') return new (await import('./modes/replica.ts')).ReplicaMode(context);
  if (mode.kind === 'static') return new (await import('./modes/static.ts')).StaticMode(context);
  const mark = readMark(context.dataDir);
  const isAdopted = mark ? mark.origin === 'adopted' : isToBeAdopted(context.dataDir, context.options, storage);
  if (isAdopted) return new (await import('./modes/adopted.ts')).AdoptedMode(context);
  const wasStandby = mark?.state === 'kept' && mark.role !== 'primary';
  if (wasStandby) return new (await import('./modes/promoted.ts')).PromotedMode(context);
  return new (await import('./modes/primary.ts')).PrimaryMode(context);
}

export async function loadLikelyRunMode(installation: Installation): Promise<void> {
  if (await installation.isNeonBuild()) await Promise.all([import('./neon/neon-mode.ts'), import('./neon/libpq.ts')]);
  else await import('./modes/primary.ts');
}
