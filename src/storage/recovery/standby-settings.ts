import { resolve } from 'node:path';
import { type Limits, readControlFile } from '../../postgres/control-file.ts';
import { type Setting, settingsOf, settingValue } from '../../spec/conf-text.ts';
import { type Connstring, formatConnstring } from '../../spec/connstring.ts';
import { formatLsn } from '../../spec/lsn.ts';
import type { Spec } from '../../spec/spec.ts';
import type { StorageContext } from '../context.ts';

/** Postgres leaves names that begin with `pgsql_tmp` out of a base backup, so a copy of this standby won't get it. */
export const PASSFILE = 'pgsql_tmp.source.pgpass';

const POSTGRES_DEFAULTS: Limits = {
  max_connections: 100,
  max_worker_processes: 8,
  max_wal_senders: 10,
  max_prepared_transactions: 0,
  max_locks_per_transaction: 64,
};
const FILE_KEYWORDS = ['sslrootcert', 'sslcrl', 'sslcert', 'sslkey'];

/** What makes Postgres a standby of the spec's storage, whatever else the spec says. */
export function standbyOverrides({ dataDir, options }: StorageContext, spec: Spec): Setting[] {
  return [
    ...raisedLimits(spec, readControlFile(dataDir).limits),
    ...recoverySettings(spec, dataDir.file(PASSFILE), options.computeId ?? 'compute_agent'),
  ];
}

/** The limits that the spec leaves lower than the source's. */
function raisedLimits(spec: Spec, required: Limits): Setting[] {
  const given = [...spec.baseSettings, ...spec.settings];
  const isTooLow = ([name, least]: [string, number]): boolean =>
    Number(settingValue(given, name) ?? POSTGRES_DEFAULTS[name as keyof Limits]) < least;
  return settingsOf(Object.fromEntries(Object.entries(required).filter(isTooLow)));
}

/** Where a standby gets its WAL, and where it stops. */
function recoverySettings({ mode, storage }: Spec, passfile: string, name: string): Setting[] {
  const streams = storage.kind === 'postgres' && mode.kind !== 'primary';
  return settingsOf({
    hot_standby: 'on',
    restore_command: storage.kind === 'archive' ? storage.restoreCommand : undefined,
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
    throw new Error('storage.connstring: sslpassword would show in the settings of a standby; use a key without one');
  }
  const password = storage.source.get('password');
  if (password === undefined) return {};
  if (/[\r\n]/.test(password)) throw new Error('storage.connstring: a standby cannot use a password with a line break');
  return { [PASSFILE]: `*:*:*:*:${password.replace(/[\\:]/g, '\\$&')}\n` };
}
