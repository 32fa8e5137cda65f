import { resolve } from 'node:path';
import { readControlFile } from '../../postgres/control-file.ts';
import { type Setting, settingsOf, settingValue } from '../../spec/conf-text.ts';
import { type Connstring, formatConnstring } from '../../spec/connstring.ts';
import { formatLsn } from '../../spec/lsn.ts';
import { refuse } from '../../spec/problems.ts';
import type { Spec } from '../../spec/spec.ts';
import type { StorageContext } from '../context.ts';
import { raisedLimits } from './inherited-settings.ts';
import { walSourcesOf } from './wal-sources.ts';

/** Postgres leaves names that begin with `pgsql_tmp` out of a base backup, so a copy of this standby won't get it. */
export const PASSFILE = 'pgsql_tmp.source.pgpass';

/** The libpq that first knew each of these. An older one refuses the whole connection string. */
const KEYWORD_SINCE: Record<string, number | undefined> = {
  require_auth: 16,
  sslcertmode: 16,
  load_balance_hosts: 16,
  gssdelegation: 16,
  sslnegotiation: 17,
  min_protocol_version: 18,
  max_protocol_version: 18,
};
const FILE_KEYWORDS = ['sslrootcert', 'sslcrl', 'sslcert', 'sslkey'];

/** What makes Postgres a standby of the spec's storage, whatever else the spec says. */
export function standbyOverrides({ dataDir, options }: StorageContext, spec: Spec): Setting[] {
  return [
    ...raisedLimits([...spec.baseSettings, ...spec.settings], readControlFile(dataDir).limits),
    ...promotionGuards(spec),
    ...recoverySettings(spec, dataDir.file(PASSFILE), options.computeId ?? 'compute_agent'),
  ];
}

/** Settings by which Postgres would end its recovery without a `/promote`, with the values that prevent it. */
export function promotionGuards({ baseSettings, settings }: Spec): Setting[] {
  const given = [...baseSettings, ...settings];
  return settingsOf({ recovery_target_action: 'pause', promote_trigger_file: '' }).filter(
    ({ name, value }) => (settingValue(given, name) ?? value) !== value,
  );
}

/** Refuses what the agent's own client keeps to, but the WAL receiver of this Postgres would not understand. */
export function checkStreamable({ mode, storage }: Spec, majorVersion: number): void {
  if (storage.kind !== 'postgres' || mode.kind === 'primary') return;
  for (const keyword of storage.source.keys()) {
    const since = KEYWORD_SINCE[keyword] ?? 0;
    if (since > majorVersion)
      refuse(
        'storage.connstring',
        `a standby keeps to ${keyword} only from Postgres ${since} on, and this is ${majorVersion}`,
      );
  }
}

/** Where a standby gets its WAL, and where it stops. */
function recoverySettings(spec: Spec, passfile: string, name: string): Setting[] {
  const { mode, storage } = spec;
  const streams = storage.kind === 'postgres' && mode.kind !== 'primary';
  return settingsOf({
    hot_standby: 'on',
    restore_command: walSourcesOf(spec).restoreCommand,

    primary_conninfo: streams ? primaryConninfo(storage.source, passfile, name) : undefined,
    // A paused server would hold the slot's WAL for ever.
    primary_slot_name: streams && mode.kind === 'replica' ? storage.slot : undefined,
    ...(mode.kind === 'static' && {
      recovery_target_lsn: formatLsn(mode.lsn),
      recovery_target_inclusive: 'off',
      recovery_target_action: 'pause',
    }),
  });
}

/** The connstring as libpq takes it, without the password, which every superuser could read in the setting. */
function primaryConninfo(source: Connstring, passfile: string, name: string): string {
  const conninfo = new Map([['application_name', name], ['connect_timeout', '10'], ...source]);
  if (conninfo.delete('password')) conninfo.set('passfile', passfile);
  if (conninfo.get('ssl') === 'true' && !conninfo.has('sslmode')) conninfo.set('sslmode', 'require');
  conninfo.delete('ssl');
  for (const keyword of FILE_KEYWORDS) {
    const path = conninfo.get(keyword);
    if (path !== undefined && path !== 'system') conninfo.set(keyword, resolve(path));
  }
  return formatConnstring(conninfo);
}

/** The passfile, if the spec streams with a password. Throws for secrets that a passfile cannot hold. */
export function passfileFor({ mode, storage }: Spec): Record<string, string> {
  if (storage.kind !== 'postgres' || mode.kind === 'primary') return {};
  if (storage.source.has('sslpassword')) {
    refuse('storage.connstring', 'sslpassword would show in the settings of a standby; use a key without one');
  }
  const password = storage.source.get('password');
  if (password === undefined) return {};
  if (/[\r\n]/.test(password)) refuse('storage.connstring', 'a standby cannot use a password with a line break');
  return { [PASSFILE]: `*:*:*:*:${password.replace(/[\\:]/g, '\\$&')}\n` };
}
