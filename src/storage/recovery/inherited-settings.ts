import { CONTROL_FILE, type Limits, readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import { type Setting, settingsOf, settingValue } from '../../spec/conf-text.ts';

const USUAL_SEGMENT_MB = 16;
const POSTGRES_DEFAULTS: Limits = {
  max_connections: 100,
  max_worker_processes: 8,
  max_wal_senders: 10,
  max_prepared_transactions: 0,
  max_locks_per_transaction: 64,
};

/** Defaults that fit a cluster that was made elsewhere. The spec may override them. */
export function inheritedDefaults(dataDir: DataDir): Setting[] {
  const { limits, tracksCommitTimes } = readControlFile(dataDir);
  // Postgres cannot start without room for the prepared transactions that it may have inherited, and their locks.
  const { max_prepared_transactions, max_locks_per_transaction } = limits;
  return [
    ...(max_prepared_transactions > 0
      ? raisedLimits([], { max_prepared_transactions, max_locks_per_transaction })
      : []),
    // Turning it off, even for one run, forgets the times.
    ...settingsOf({ track_commit_timestamp: tracksCommitTimes ? 'on' : undefined }),
    ...walSizeDefaults(dataDir),
  ];
}

/** As initdb sets them. Postgres's own defaults are too small to start with large WAL segments. */
export function walSizeDefaults(dataDir: DataDir): Setting[] {
  const segmentMb = dataDir.has(CONTROL_FILE) ? readControlFile(dataDir).walSegmentBytes / 2 ** 20 : 0;
  if (segmentMb <= USUAL_SEGMENT_MB) return [];
  return settingsOf({ min_wal_size: `${5 * segmentMb}MB`, max_wal_size: `${64 * segmentMb}MB` });
}

/** Those of the required limits that the given settings leave lower. */
export function raisedLimits(given: readonly Setting[], required: Partial<Limits>): Setting[] {
  const isTooLow = ([name, least]: [string, number]): boolean =>
    Number(settingValue(given, name) ?? POSTGRES_DEFAULTS[name as keyof Limits]) < least;
  return settingsOf(Object.fromEntries(Object.entries(required).filter(isTooLow)));
}
