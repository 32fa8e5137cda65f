import { open } from 'node:fs/promises';

/** The size of Node's thread pool. Syncs that wait together share one commit of the file system's journal. */
const SYNCS_AT_ONCE = 4;

/** Brings files and directories to the disk, off the main thread. */
export async function syncPaths(paths: readonly string[], signal: AbortSignal | undefined): Promise<void> {
  const waiting = paths.values();
  const syncInTurn = async (): Promise<void> => {
    for (const path of waiting) {
      signal?.throwIfAborted();
      const file = await open(path, 'r');
      await file.sync().finally(() => file.close());
    }
  };
  const outcomes = await Promise.allSettled(Array.from({ length: SYNCS_AT_ONCE }, syncInTurn));
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
}
