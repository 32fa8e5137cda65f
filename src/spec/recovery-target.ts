import { type Setting, settingValue } from './conf-text.ts';
import type { Problem } from './problems.ts';
import type { Spec } from './spec.ts';

/** The settings that name a point to stop at. Postgres takes one at most. */
export const TARGET_SETTINGS = [
  'recovery_target',
  'recovery_target_time',
  'recovery_target_lsn',
  'recovery_target_xid',
  'recovery_target_name',
];

type Recovering = Pick<Spec, 'mode' | 'storage' | 'baseSettings' | 'settings'>;

/** The settings that `storage.recover_to` stands for, whatever the kind of storage. */
export function recoverToOf({ storage }: Pick<Spec, 'storage'>): Setting[] {
  return ('recoverTo' in storage && storage.recoverTo) || [];
}

/** The point to stop at that these settings name. */
export function targetIn(settings: readonly Setting[]): Setting | undefined {
  return TARGET_SETTINGS.map((name) => ({ name, value: settingValue(settings, name) ?? '' })).find(
    ({ value }) => value !== '',
  );
}

/** A spec may say where replay stops in one way only. */
export function checkRecoveryTarget(spec: Recovering): Problem[] {
  const inSettings = targetIn([...spec.baseSettings, ...spec.settings])?.name;
  const inStorage = targetIn(recoverToOf(spec));
  if (inStorage && spec.mode.kind !== 'primary') {
    const message = 'restores a Primary; a Replica never stops, and a Static compute stops at the LSN in its mode';
    return [{ path: 'storage.recover_to', message }];
  }
  if (inStorage && inSettings) {
    return [{ path: 'storage.recover_to', message: `the setting ${inSettings} also names a target; give only one` }];
  }
  if (spec.mode.kind === 'static' && spec.storage.kind !== 'neon' && inSettings) {
    if (inSettings === 'recovery_target_lsn') return [];
    return [{ path: 'cluster.settings', message: `a Static compute stops at its LSN; take out ${inSettings}` }];
  }
  return [];
}
