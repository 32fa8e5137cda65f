import { symlinkSync } from 'node:fs';
import type { DataDir } from '../../postgres/data-dir.ts';
import { PID_FILE } from '../../postgres/pid-file.ts';
import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import type { Mode } from '../../spec/spec.ts';
import { explain, messageOf, PermanentError } from '../../system/errors.ts';
import { onAbort, retry, TimeoutError } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { MARK_FILE } from '../mark.ts';
import { unpackTar } from '../unpack/unpack.ts';
import { type DisposableDirectory, TRASH } from './disposable-directory.ts';
import { loadProtocol } from './load-protocol.ts';
import { isNeonMark } from './neon-mark.ts';

const RETRY_POLICY = { retries: 10, firstDelayMs: 500 };
/** A pageserver may wait 300 s for WAL before it sends a byte or its reason: five times the default limit of silence. */
const FIRST_BYTE_PATIENCE = 6;
const LONGEST_SILENCE_MS = 24 * 3600_000;

const SHARED_MEMORY = 'pg_dynshmem';
/** These are the agent's to decide, whatever a backup holds. */
const NEVER_UNPACKED = new Set([MARK_FILE, TRASH, SHARED_MEMORY, PID_FILE, 'postgresql.conf', 'standby.signal']);

export interface WantedBackup {
  storage: NeonStorageSpec;
  mode: Mode['kind'];
  /** Undefined for the latest. */
  lsn: Lsn | undefined;
}

/** Fills a cleared data directory from shard 0, and makes it ready for Postgres. */
export async function restoreBaseBackup(
  context: StorageContext,
  wanted: WantedBackup,
  directory: DisposableDirectory,
  signal: AbortSignal,
): Promise<void> {
  const onRetry = (error: unknown, delayMs: number): void =>
    log.warn({ retry_in_ms: Math.round(delayMs) }, `the base backup failed: ${messageOf(error)}`);
  let attempts = 0;
  try {
    await retry({ ...RETRY_POLICY, onRetry }, signal, async () => {
      if (attempts++ > 0) await directory.clear();
      await download(context, wanted, signal).catch((error: unknown) => {
        // A full disk is not final while the last run's files are still on it.
        throw error instanceof PermanentError && directory.hasTrash
          ? new Error(error.message, { cause: error })
          : error;
      });
    });
  } catch (error) {
    signal.throwIfAborted();
    // Neon's tools know this failure by its first words.
    throw explain(`failed to get basebackup@${formatLsn(wanted.lsn ?? 0n)} from the pageserver of shard 0`, error);
  }
  adaptToCompute(context.dataDir, wanted.mode);
}

async function download(
  context: StorageContext,
  { storage, mode, lsn }: WantedBackup,
  signal: AbortSignal,
): Promise<void> {
  const { dataDir, metrics, progress, options } = context;
  const protocol = await loadProtocol(storage);
  const [{ id: shardId, pageservers }] = storage.shards;
  const attempt = new AbortController();
  const began = performance.now();
  const onConnected = (): void => metrics.set('pageserver_connect_micros', (performance.now() - began) * 1000);

  const giveUpAfter = (ms: number): NodeJS.Timeout =>
    setTimeout(() => attempt.abort(new TimeoutError(`the pageserver sent nothing for ${ms / 1000} s`)), ms);

  async function* countedChunks(): AsyncGenerator<Uint8Array> {
    const target = { storage, shardId, address: pageservers[0] };
    const firstByte = giveUpAfter(Math.min(options.initTimeoutMs * FIRST_BYTE_PATIENCE, LONGEST_SILENCE_MS));
    let silence: NodeJS.Timeout | undefined;
    try {
      for await (const chunk of protocol.baseBackup(target, { lsn, mode, onConnected }, attempt.signal)) {
        if (!silence) clearTimeout(firstByte);
        silence = silence?.refresh() ?? giveUpAfter(Math.min(options.initTimeoutMs, LONGEST_SILENCE_MS));
        metrics.add('basebackup_bytes', chunk.length);
        progress.advance(chunk.length);
        yield chunk;
      }
    } catch (error) {
      attempt.signal.throwIfAborted();
      throw error;
    } finally {
      clearTimeout(firstByte);
      clearTimeout(silence);
    }
  }

  metrics.set('basebackup_bytes', 0);
  progress.begin();
  const release = onAbort(signal, () => attempt.abort(signal.reason));
  try {
    const skip = (path: string): boolean => isNeonMark(path) || NEVER_UNPACKED.has(path.split('/', 1)[0] ?? '');
    // Not durable: after a crash the next start takes a new one anyway.
    await unpackTar(countedChunks(), {
      into: dataDir.path,
      owner: dataDir.owner,
      durable: false,
      sparse: true,
      skip,
      signal,
    });
  } finally {
    release();
    // If it was the unpacking that failed, the connection is still open.
    attempt.abort();
  }
  if (!dataDir.has('global/pg_control')) throw new Error('the archive holds no cluster: it lacks global/pg_control');
  progress.finish();
}

function adaptToCompute(dataDir: DataDir, mode: Mode['kind']): void {
  // Older pageservers know the file only by its first name.
  const signal = dataDir.has('neon.signal') ? undefined : dataDir.readBytes('zenith.signal');
  if (signal) dataDir.write('neon.signal', signal);
  // With dynamic_shared_memory_type=mmap, segments are files here, and must not be flushed to a disk.
  symlinkSync('/dev/shm', dataDir.file(SHARED_MEMORY));
  dataDir.handOver(SHARED_MEMORY);
  if (mode !== 'primary') dataDir.write('standby.signal', '');
}
