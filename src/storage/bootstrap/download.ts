import { messageOf } from '../../system/errors.ts';
import { retry } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { emptyDirectory } from '../directory.ts';
import type { KeptMark } from '../mark.ts';
import type { TransferProgress } from '../progress.ts';

const RETRY_POLICY = { retries: 10, firstDelayMs: 500 };

/** Times a base backup's download and retries it. Each attempt gets an empty directory. */
export async function downloadWithRetries<T>(
  { dataDir, metrics, progress }: StorageContext,
  origin: KeptMark['origin'],
  signal: AbortSignal,
  attempt: () => Promise<T>,
): Promise<T> {
  const onRetry = (error: unknown, delayMs: number): void =>
    log.warn(`the base backup failed, trying again in ${Math.round(delayMs)} ms: ${messageOf(error)}`);
  const result = await metrics.phase('basebackup_ms', () =>
    retry({ ...RETRY_POLICY, onRetry }, signal, async () => {
      await emptyDirectory(dataDir, origin);
      return attempt();
    }),
  );
  progress.finish();
  metrics.set('basebackup_bytes', progress.current()?.bytes ?? 0);
  return result;
}

export async function* counted(
  bytes: AsyncIterable<Uint8Array>,
  progress: TransferProgress,
): AsyncGenerator<Uint8Array> {
  for await (const chunk of bytes) {
    progress.advance(chunk.length);
    yield chunk;
  }
}
