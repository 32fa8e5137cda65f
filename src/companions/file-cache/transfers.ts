import type { OffloadState, PrewarmState } from '../../api/companions.ts';
import { type Admin, MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import type { Session } from '../../postgres/session.ts';
import { withDeadline } from '../../system/time.ts';
import { compressState, expandState, type StateStore } from './state-store.ts';

const PREWARM_TIMEOUT_MS = 6 * 3600_000;
const STATE_QUERY_TIMEOUT_MS = 60_000;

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

/** A busy backend does not notice that its connection was cut, so an abort also ends the backend. */
async function inCancellableSession<T>(
  admin: Admin,
  purpose: string,
  timeoutMs: number,
  parent: AbortSignal,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  try {
    return await withDeadline(`the ${purpose}`, timeoutMs, parent, (signal) =>
      admin.useAlone(MAINTENANCE_DATABASE, purpose, signal, work),
    );
  } catch (error) {
    const endBackend = `
      SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = current_user AND application_name = $1`;
    await admin
      .observe(undefined, (session) => session.query(endBackend, [`compute_ctl:${purpose}`]))
      .catch(() => undefined);
    throw error;
  }
}
