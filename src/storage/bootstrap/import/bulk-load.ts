import { readControlFile } from '../../../postgres/control-file.ts';
import type { DataDir } from '../../../postgres/data-dir.ts';
import type { Installation } from '../../../postgres/installation.ts';
import type { Postmaster } from '../../../postgres/postmaster.ts';
import { syncCluster } from '../../../postgres/sync-cluster.ts';
import { abortable } from '../../../system/time.ts';

/** Writing out what a large import has left in memory can take as long as the disk likes. */
const FLUSH_TIMEOUT_MS = 3_600_000;

/** An unfinished import is thrown away after any crash, so nothing has to survive one. */
export const BULK_LOAD_SETTINGS = {
  fsync: 'off',
  full_page_writes: 'off',
  synchronous_commit: 'off',
  // With this, rows that go into a table in the transaction that created or emptied it are not logged.
  wal_level: 'minimal',
  max_wal_senders: 0,
  autovacuum: 'off',
  lc_messages: 'C',
};

/** Stops a Postgres that ran with `BULK_LOAD_SETTINGS`, and resolves once the whole cluster is on the disk. */
export async function stopCleanly(
  postmaster: Postmaster,
  installation: Installation,
  dataDir: DataDir,
  environment: Record<string, string>,
  signal: AbortSignal,
): Promise<void> {
  const { code, description } = await abortable(postmaster.stop(FLUSH_TIMEOUT_MS), signal);
  if (code !== 0 || !readControlFile(dataDir).wasShutDown) {
    throw new Error(`Postgres ${description} without a clean shutdown: ${postmaster.lastWords()}`);
  }
  await syncCluster(installation, dataDir, signal, environment);
}
