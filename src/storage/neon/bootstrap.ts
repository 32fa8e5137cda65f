import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import type { Spec } from '../../spec/spec.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { restoreBaseBackup } from './base-backup.ts';
import type { DisposableDirectory } from './disposable-directory.ts';
import { findAgreedLsn } from './safekeeper-status.ts';
import { syncSafekeepers } from './safekeeper-sync.ts';

const SYNC_RETRIES = 5;

/** Fills a cleared data directory with the pageserver's base backup, at the LSN that the mode calls for. */
export async function bootstrapFromPageserver(
  context: StorageContext,
  spec: Spec,
  storage: NeonStorageSpec,
  directory: DisposableDirectory,
  signal: AbortSignal,
): Promise<void> {
  const lsn = await findStartLsn(context, spec, storage, signal);
  // A new timeline's safekeepers are at 0/0, which is no position.
  const request = { storage, mode: spec.mode.kind, lsn: lsn === 0n ? undefined : lsn };
  log.info({ lsn: request.lsn === undefined ? 'latest' : formatLsn(request.lsn) }, 'getting a base backup');
  await context.metrics.phase('basebackup_ms', () => restoreBaseBackup(context, request, directory, signal));
}

async function findStartLsn(
  context: StorageContext,
  spec: Spec,
  storage: NeonStorageSpec,
  signal: AbortSignal,
): Promise<Lsn | undefined> {
  const { dataDir, metrics, options } = context;
  if (spec.mode.kind === 'replica') return undefined;
  if (spec.mode.kind === 'static') return spec.mode.lsn;
  const agreed = await metrics.phase('sync_sk_check_ms', () => findAgreedLsn(storage, signal));
  if (agreed !== undefined) return agreed;
  return metrics.phase('sync_safekeepers_ms', () => {
    dataDir.write('postgresql.conf', context.configurationText(spec));
    return syncSafekeepers(context, storage, { retries: SYNC_RETRIES, timeoutMs: options.initTimeoutMs }, signal);
  });
}
