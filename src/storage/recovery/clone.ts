import type { RestoredTo } from '../../api/replication.ts';
import { readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import { describeSqlError, type Session } from '../../postgres/session.ts';
import { readTimelineHistory } from '../../postgres/timelines.ts';
import { type Setting, settingsOf } from '../../spec/conf-text.ts';
import { formatLsn } from '../../spec/lsn.ts';
import { recoverToOf } from '../../spec/recovery-target.ts';
import type { Spec } from '../../spec/spec.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { ensureAdmin, runInPrivate } from '../private-run.ts';
import { raisedLimits } from './inherited-settings.ts';
import { RecoveryLog } from './recovery-log.ts';
import { RecoveryTarget } from './target.ts';
import { walSourcesOf } from './wal-sources.ts';

export interface Clone {
  /** The superuser that the agent is to connect as. */
  admin: string;
  restoredTo: RestoredTo;
  warnings: string[];
}

/** Turns a base backup into a primary of its own, at the point that the spec asks for. Returns once all is on the disk. */
export async function finishClone(
  context: StorageContext,
  spec: Spec,
  defaults: Setting[],
  signal: AbortSignal,
): Promise<Clone> {
  const { dataDir } = context;
  const backup = readControlFile(dataDir);
  const { restoreCommand, restoreCommandField } = walSourcesOf(spec);
  const given = [...defaults, ...spec.baseSettings, ...spec.settings, ...recoverToOf(spec)];
  const { max_prepared_transactions, max_locks_per_transaction } = backup.limits;
  const settings = [
    ...given,
    // Replay needs room for the source's prepared transactions and their locks.
    ...raisedLimits(given, { max_prepared_transactions, max_locks_per_transaction }),
    ...settingsOf({ restore_command: restoreCommand ?? 'exit 1', recovery_target_action: 'promote' }),
  ];
  const target = new RecoveryTarget(given, backup);
  target.checkBeforeReplay();
  // Postgres remarks on its absence at every reload.
  dataDir.write('postgresql.auto.conf', '');
  // Archive recovery ends on a new timeline, so the clone's WAL never has the names of the source's.
  dataDir.write('recovery.signal', '');

  const said = new RecoveryLog();
  try {
    const clone = await runInPrivate(
      context,
      { settings, onLog: (record) => said.note(record) },
      signal,
      async (session) => {
        const restoredTo = await readRestoredTo(session, dataDir);
        await target.checkAfterReplay(session, restoredTo);
        await detachSubscriptions(session);
        return { restoredTo, admin: await ensureAdmin(session, context) };
      },
    );
    return { ...clone, warnings: silentCommand() };
  } catch (error) {
    signal.throwIfAborted();
    const reasons = [
      target.explainFailure(said) ?? describeSqlError(error),
      ...(said.ranOutOfWal ? silentCommand() : []),
    ];
    throw new Error(`cannot recover the backup: ${reasons.join('; ')}`, { cause: error });
  }

  function silentCommand(): string[] {
    if (restoreCommand === undefined || said.hasRestoredFile) return [];
    return [`${restoreCommandField} never gave a file, so no WAL beyond the backup's own was replayed`];
  }
}

/** The new timeline's history ends with the point at which it left the one that was replayed. */
async function readRestoredTo(session: Session, dataDir: DataDir): Promise<RestoredTo> {
  const { segment, lastCommit } = await session.one<{ segment: string; lastCommit: Date | null }>(
    'SELECT pg_walfile_name(pg_current_wal_insert_lsn()) AS segment, pg_last_xact_replay_timestamp() AS "lastCommit"',
  );
  const fork = readTimelineHistory(dataDir, parseInt(segment.slice(0, 8), 16)).at(-1);
  if (!fork) throw new Error('Postgres has not begun a new timeline');
  return { lsn: formatLsn(fork.end), timeline: fork.timeline, last_commit_time: lastCommit?.toISOString() ?? null };
}

/**
 * A subscription's slot is the source's: reading from it, or dropping it, would lose the source rows. The catalog is
 * shared, so one update also reaches databases that accept no connections, which ALTER SUBSCRIPTION cannot.
 */
async function detachSubscriptions(session: Session): Promise<void> {
  const detached = await session.query<{ subname: string }>(
    'UPDATE pg_subscription SET subenabled = false, subslotname = NULL RETURNING subname',
  );
  for (const { subname } of detached) log.info({ subscription: subname }, 'disabled a subscription of the source');
}
