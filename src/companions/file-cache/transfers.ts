import type { OffloadState, PrewarmState } from '../../api/companions.ts';
import { type Admin, MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import type { Session } from '../../postgres/session.ts';
import { settlesWithin, until, withDeadline } from '../../system/time.ts';
import { compressState, expandState, type StateStore } from './state-store.ts';

const PREWARM_TIMEOUT_MS = 6 * 3600_000;
const STATE_QUERY_TIMEOUT_MS = 60_000;
const CANCEL_PATIENCE_MS = 30_000;

/** A backend that is still reading its statement would ignore the signal. */
const CANCEL_IF_WORKING = `
  SELECT pg_cancel_backend(pid) FROM pg_stat_activity
  WHERE pid = $1 AND state = 'active' AND wait_event IS DISTINCT FROM 'ClientRead'`;

async function timed<T>(work: () => Promise<T>): Promise<[result: T, ms: number]> {
  const began = performance.now();
  return [await work(), Math.round(performance.now() - began)];
}

/** From the store into the cache. */
export async function prewarm(admin: Admin, store: StateStore, signal: AbortSignal): Promise<PrewarmState> {
  const [compressed, downloadMs] = await timed(() => store.download(signal));
  if (!compressed) return { status: 'skipped' };
  const [state, uncompressMs] = await timed(() => expandState(compressed));
  const [pages, prewarmMs] = await timed(() =>
    inCancellableSession(admin, 'prewarm', PREWARM_TIMEOUT_MS, signal, async (session) => {
      await session.query('SELECT neon.prewarm_local_cache($1)', [state]);
      const [info = {}] = await session.query('SELECT * FROM neon.get_prewarm_info()');
      return Object.values(info).map(Number);
    }),
  );
  const [total = 0, prewarmed = 0, skipped = 0] = pages;
  return {
    status: 'completed',
    total,
    prewarmed,
    skipped,
    state_download_time_ms: downloadMs,
    uncompress_time_ms: uncompressMs,
    prewarm_time_ms: prewarmMs,
  };
}

/** From the cache into the store. */
export async function offload(admin: Admin, store: StateStore, signal: AbortSignal): Promise<OffloadState> {
  const [{ state }, queryMs] = await timed(() =>
    inCancellableSession(admin, 'offload', STATE_QUERY_TIMEOUT_MS, signal, (session) =>
      session.one<{ state: Buffer | null }>('SELECT neon.get_local_cache_state() AS state'),
    ),
  );
  if (!state) return { status: 'skipped' };
  const [compressed, compressMs] = await timed(() => compressState(state));
  const [, uploadMs] = await timed(() => store.upload(compressed, signal));
  return {
    status: 'completed',
    state_query_time_ms: queryMs,
    compress_time_ms: compressMs,
    state_upload_time_ms: uploadMs,
  };
}

/** An abort or the time limit cancels the statement, and the connection is kept until that has taken effect. */
function inCancellableSession<T>(
  admin: Admin,
  purpose: string,
  timeoutMs: number,
  signal: AbortSignal,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  return admin.useAlone(MAINTENANCE_DATABASE, purpose, new AbortController().signal, async (session) => {
    signal.throwIfAborted();
    const working = work(session);
    try {
      return await withDeadline(`the ${purpose}`, timeoutMs, signal, () => working);
    } catch (error) {
      await cancel(admin, session.pid, working).catch(() => undefined);
      throw error;
    }
  });
}

/**
 * Only a cancel makes the neon extension stop its workers and allow another prewarm; ending the backend does not. It is
 * sent once, because the extension keeps each one on Postgres's error stack, whose overflow is a PANIC.
 */
async function cancel(admin: Admin, pid: number, working: Promise<unknown>): Promise<void> {
  await withDeadline('the cancel', CANCEL_PATIENCE_MS, undefined, async (limit) => {
    const signalBackend = (): Promise<unknown[]> =>
      admin.observe(limit, (session) => session.query(CANCEL_IF_WORKING, [pid]));
    await until(async () => (await settlesWithin(0, working)) || (await signalBackend()).length > 0, limit);
    await working;
  });
}
