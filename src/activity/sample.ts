import type { RecoveryState } from '../postgres/recovery.ts';
import type { Session } from '../postgres/session.ts';
import { parseLsn } from '../spec/lsn.ts';
import type { Backend } from './backends.ts';

export interface DatabaseStatistics {
  oid: string;
  name: string;
  sessions: number;
  /** Null for the monitor's own database, where every sample adds to it. */
  activeMs: number | null;
  resetAt: string | null;
}

/** One look at the server. */
export interface Sample {
  /** Every process in pg_stat_activity but the one that looked. */
  backends: Backend[];
  /** The one that looked. */
  observerPid: number;
  /** By oid. The very same map as in the previous sample, if nothing has changed. */
  databases: ReadonlyMap<string, DatabaseStatistics>;
  databasesHash: string;
  /** Postgres 14 can be in a backup that belongs to no session. */
  isInExclusiveBackup: boolean;
  settingsLoadedAt: string;
  recovery: RecoveryState | undefined;
  /** As Postgres sent it. An idle server sends the same each time, which then need not be read. */
  json: string;
}

interface SampleRow extends Pick<Sample, 'databasesHash' | 'isInExclusiveBackup' | 'settingsLoadedAt'> {
  databases: DatabaseStatistics[] | null;
  backends: (Omit<Backend, 'database' | 'walsenderState'> & { datid: string | null })[];
  walsenders: { pid: number; state: string | null }[];
  recovery: {
    replay: string | null;
    paused: boolean;
    receiver: { status: string | null; source: string | null } | null;
  } | null;
}

/**
 * Functions in place of the pg_stat views, and no joins or aggregates: on Neon storage each catalog that a new backend
 * needs for planning comes over the network. The statistics are read before the backends, so that a session which is
 * still open is never counted before it is seen.
 */
const sampleQuery = (majorVersion: number): string => `
  WITH statistics AS MATERIALIZED (
    SELECT to_json(ARRAY(SELECT to_json(d) FROM (
      SELECT oid, datname AS name, pg_stat_get_db_sessions(oid) AS sessions,
        CASE WHEN NOT nameeq(datname, current_database()) THEN pg_stat_get_db_active_time(oid) END AS "activeMs",
        pg_stat_get_db_stat_reset_time(oid) AS "resetAt"
      FROM pg_database
    ) d)) AS databases
  )
  SELECT to_json(sample)::text AS json FROM (
  SELECT hash::text AS "databasesHash", CASE WHEN int8ne(hash, $1) THEN databases END AS databases,
    to_json(ARRAY(SELECT to_json(b) FROM (
      SELECT pid, backend_type AS type, pg_get_userbyid(usesysid) AS role, datid,
        application_name AS "applicationName", state, state_change AS "stateChange",
        wait_event_type AS "waitType", wait_event AS "waitEvent", client_port IS NOT NULL AS "hasClient",
        xact_start IS NOT NULL OR backend_xid IS NOT NULL OR backend_xmin IS NOT NULL AS "isInTransaction",
        starts_with(query, 'autovacuum:') IS TRUE AS "isVacuuming",
        textlike(query, '%${majorVersion < 15 ? 'pg_start_backup' : 'pg_backup_start'}(%') IS TRUE AS "beganBackup"
      FROM pg_stat_get_activity(NULL) WHERE int4ne(pid, pg_backend_pid())
    ) b)) AS backends,
    to_json(ARRAY(SELECT to_json(w) FROM (SELECT pid, state FROM pg_stat_get_wal_senders()) w)) AS walsenders,
    ${majorVersion < 15 ? 'pg_is_in_backup()' : 'false'} AS "isInExclusiveBackup",
    to_json(pg_conf_load_time()) AS "settingsLoadedAt",
    CASE WHEN pg_is_in_recovery() THEN (SELECT to_json(r) FROM (
      SELECT pg_last_wal_replay_lsn() AS replay, texteq(pg_get_wal_replay_pause_state(), 'paused') AS paused,
        (SELECT to_json(w) FROM (SELECT status, latest_end_lsn AS source FROM pg_stat_get_wal_receiver()) w) AS receiver
    ) r) END AS recovery
  FROM statistics, hashtextextended(databases::text, '0') AS hash) sample`;

/** One round trip. */
export async function takeSample(session: Session, majorVersion: number, previous?: Sample): Promise<Sample> {
  const { json } = await session.one<{ json: string }>({
    name: 'activity_sample',
    text: sampleQuery(majorVersion),
    values: [previous?.databasesHash ?? '0'],
  });
  if (json === previous?.json && session.pid === previous.observerPid) return previous;
  const { walsenders, ...row } = JSON.parse(json) as SampleRow;
  const databases =
    previous && !row.databases ? previous.databases : new Map(row.databases?.map((each) => [each.oid, each]));
  const backends = row.backends.map(({ datid, ...backend }) => ({
    ...backend,
    database: databases.get(datid ?? '')?.name ?? null,
    walsenderState: walsenders.find(({ pid }) => pid === backend.pid)?.state ?? null,
  }));
  return { ...row, json, databases, backends, observerPid: session.pid, recovery: readRecovery(row.recovery) };
}

function readRecovery(column: SampleRow['recovery']): RecoveryState | undefined {
  if (!column) return undefined;
  const { replay, paused, receiver } = column;
  return {
    replayLsn: replay ? parseLsn(replay) : undefined,
    isPaused: paused,
    receiverStatus: receiver?.status ?? undefined,
    sourceLsn: receiver?.source ? parseLsn(receiver.source) : undefined,
  };
}
