import type { Lsn } from '../../../spec/lsn.ts';
import type { Mode } from '../../../spec/spec.ts';
import type { PostgresStorageSpec } from '../../../spec/storage-spec.ts';
import { explain } from '../../../system/errors.ts';
import type { StorageContext } from '../../context.ts';
import { beforeBackupEnd } from '../../recovery/replay.ts';
import { judgeSourceError, Source } from '../../replication/source.ts';
import { describePeer } from '../../wire/peer.ts';
import { checkSameVersion } from '../backup-contents.ts';
import { counted, downloadWithRetries } from '../download.ts';
import type { BaseBackup } from '../first-copy.ts';
import { type Manifest, parseManifest } from '../manifest/manifest.ts';
import { BackupVerifier } from '../manifest/verifier.ts';
import { BackupReceiver } from '../receiver.ts';

/** A base backup of a running Postgres. Its connection stays open, to hold the source's WAL for a standby. */
export async function copyServer(
  context: StorageContext,
  storage: PostgresStorageSpec,
  mode: Mode,
  signal: AbortSignal,
): Promise<BaseBackup> {
  const source = await downloadWithRetries(context, 'postgres', signal, async () => {
    let source: Source | undefined;
    try {
      source = await Source.connect(storage.source, context.options.initTimeoutMs, signal);
      await copy(context, source, storage, mode, signal);
      return source;
    } catch (error) {
      source?.close();
      throw judgeSourceError(error);
    }
  }).catch((error: unknown) => {
    signal.throwIfAborted();
    throw explain(`cannot copy the Postgres at ${describePeer(storage.source)}`, error);
  });
  return { kind: 'base backup', releaseWal: () => source.close() };
}

async function copy(
  context: StorageContext,
  source: Source,
  storage: PostgresStorageSpec,
  mode: Mode,
  signal: AbortSignal,
): Promise<void> {
  const { installation, progress } = context;
  checkSameVersion('it', source.majorVersion, await installation.majorVersion());
  await source.holdWal();
  // A Static LSN that is too early shows as soon as the backup begins, so the download is spared.
  const checkTarget = (position: Lsn): void => {
    if (mode.kind === 'static' && mode.lsn < position) throw beforeBackupEnd(mode.lsn, position);
  };
  const receiver = new BackupReceiver(context, await BackupVerifier.create(), signal);
  let manifest: Manifest | undefined;
  const tar = source.baseBackup({
    onTablespaces: (tablespaces) => receiver.expectTablespaces(tablespaces, storage.tablespaceMapping),
    onStart: (start, estimatedBytes) => {
      checkTarget(start);
      progress.begin(estimatedBytes);
    },
    onTablespaceTar: (oid, bytes) => receiver.receiveTablespace(oid, counted(bytes, progress)),
    onManifest: (bytes) => (manifest = parseManifest(bytes)),
    onEnd: checkTarget,
  });
  await receiver.receiveDataDirectory(counted(tar, progress));
  await receiver.finish(manifest);
}
