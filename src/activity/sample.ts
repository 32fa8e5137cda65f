import type { ActivityCause } from '../api/activity.ts';
import type { RecoveryState } from '../postgres/recovery.ts';
import type { Session } from '../postgres/session.ts';
import { parseLsn } from '../spec/lsn.ts';

export interface DatabaseStatistics {
  oid: string;
  name: string;
  sessions: number;
  activeMs: number;
}

/** One look at the server. */
export interface Sample {
  /** What is at work at this moment. */
  busy: ActivityCause[];
  /** The idle client that finished most recently. `at` is in milliseconds since the epoch. */
  latestIdle: { at: number; who: string | null; database: string | null } | null;
  /** Stands for all of the statistics. They are sent only when it has changed. */
  statisticsSum: string;
  statistics: DatabaseStatistics[] | null;
  settingsLoadedAt: number;
  recovery: RecoveryState | undefined;
}

interface RecoveryColumn {
  replay: string | null;
  paused: boolean;
  receiver: { status: string | null; source: string | null } | null;
}

/** The functions behind the pg_stat views: a new backend plans them several times faster than the views' joins. */
const SAMPLE = `
  WITH backend AS (
    SELECT pg_get_userbyid(usesysid)::text AS role, application_name, state, state_change, backend_type AS type,
      (SELECT datname FROM pg_database WHERE oid = datid) AS database
    FROM pg_stat_get_activity(NULL)
    WHERE backend_type = 'client backend' AND pg_get_userbyid(usesysid) <> session_user AND state IS NOT NULL
      OR backend_type = 'walsender' AND application_name <> 'walproposer'
      OR backend_type = 'autovacuum worker'
      OR backend_type ~ '^logical replication .*worker$'
  ), statistic AS (
    SELECT oid, datname AS name, pg_stat_get_db_sessions(oid) AS sessions, pg_stat_get_db_active_time(oid) AS "activeMs"
    FROM pg_database WHERE datname NOT IN ('postgres', 'template0', 'template1')
  ), total AS (
    SELECT concat(sum(sessions), ' ', sum("activeMs")) AS sum FROM statistic
  )
  SELECT
    (SELECT coalesce(json_agg(busy), '[]') FROM (
      SELECT
        CASE type WHEN 'client backend' THEN 'query' WHEN 'walsender' THEN 'walsender'
          WHEN 'autovacuum worker' THEN 'autovacuum' ELSE 'subscription' END AS kind,
        CASE type WHEN 'walsender' THEN application_name ELSE role END AS who,
        database
      FROM backend WHERE type <> 'client backend' OR state <> 'idle' LIMIT 20
    ) busy) AS busy,
    (SELECT to_json(idle) FROM (
      SELECT date_part('epoch', state_change) * 1000 AS at, role AS who, database
      FROM backend WHERE type = 'client backend' AND state = 'idle' ORDER BY state_change DESC LIMIT 1
    ) idle) AS "latestIdle",
    total.sum AS "statisticsSum",
    CASE WHEN total.sum <> $1 THEN (SELECT coalesce(json_agg(statistic), '[]') FROM statistic) END AS statistics,
    date_part('epoch', pg_conf_load_time()) AS "settingsLoadedAt",
    CASE WHEN pg_is_in_recovery() THEN json_build_object(
      'replay', pg_last_wal_replay_lsn(),
      'paused', pg_get_wal_replay_pause_state() = 'paused',
      'receiver', (
        SELECT json_build_object('status', status, 'source', latest_end_lsn) FROM pg_stat_get_wal_receiver()
      )
    ) END AS recovery
  FROM total`;

/** One round trip. */
export async function takeSample(session: Session, previous: Sample | undefined): Promise<Sample> {
  const row = await session.one<Omit<Sample, 'recovery'> & { recovery: RecoveryColumn | null }>({
    name: 'activity_sample',
    text: SAMPLE,
    values: [previous?.statisticsSum ?? ''],
  });
  return { ...row, recovery: row.recovery ? readRecovery(row.recovery) : undefined };
}

function readRecovery({ replay, paused, receiver }: RecoveryColumn): RecoveryState {
  return {
    replayLsn: replay ? parseLsn(replay) : undefined,
    isPaused: paused,
    receiverStatus: receiver?.status ?? undefined,
    sourceLsn: receiver?.source ? parseLsn(receiver.source) : undefined,
  };
}
