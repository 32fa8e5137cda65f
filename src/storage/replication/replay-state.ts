import type { Admin } from '../../postgres/admin.ts';
import { LIMIT_NAMES, readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import { settingsOf } from '../../spec/conf-text.ts';
import { type Lsn, parseLsn } from '../../spec/lsn.ts';
import { raisedLimits } from '../recovery/inherited-settings.ts';

const REPLAY_QUERY = `
  SELECT pg_last_wal_replay_lsn()::text AS replayed,
         greatest(pg_last_wal_replay_lsn(), pg_last_wal_receive_lsn())::text AS received,
         pg_get_wal_replay_pause_state() <> 'not paused' AS "isPaused",
         (SELECT wait_event FROM pg_stat_activity WHERE backend_type = 'startup') AS "waitsFor",
         receiver.pid AS "receiverPid",
         receiver.status IS NOT DISTINCT FROM 'streaming' AS "isStreaming",
         coalesce(receiver.latest_end_lsn, '0/0')::text AS "sourceEnd",
         (SELECT json_object_agg(name, current_setting(name)) FROM unnest($1::text[]) AS name) AS limits
  FROM (SELECT) AS always LEFT JOIN pg_stat_wal_receiver AS receiver ON true`;

/** How far a standby has come. */
export interface Position {
  replayed: Lsn;
  /** At least `replayed`. */
  received: Lsn;
}

/** What a standby says of its replay. */
export interface Replay extends Position {
  isPaused: boolean;
  /** The wait event of the startup process. */
  waitsFor: string | null;
  receiverPid: number | null;
  isStreaming: boolean;
  /** As the source last told the receiver. */
  sourceEnd: Lsn;
  /** What it runs with. */
  limits: Record<string, string>;
}

type LsnField = 'replayed' | 'received' | 'sourceEnd';

export async function lookAtReplay(admin: Admin, signal: AbortSignal): Promise<Replay> {
  const query = { name: 'replay', text: REPLAY_QUERY, values: [LIMIT_NAMES] };
  const row = await admin.observe(signal, (session) =>
    session.one<Omit<Replay, LsnField> & Record<LsnField, string>>(query),
  );
  return {
    ...row,
    replayed: parseLsn(row.replayed),
    received: parseLsn(row.received),
    sourceEnd: parseLsn(row.sourceEnd),
  };
}

/** The source has raised a setting that a standby must match. Postgres records it in pg_control, and then pauses. */
export function needsHigherLimits(
  dataDir: DataDir,
  { isPaused, limits }: Pick<Replay, 'isPaused' | 'limits'>,
): boolean {
  return isPaused && raisedLimits(settingsOf(limits), readControlFile(dataDir).limits).length > 0;
}
