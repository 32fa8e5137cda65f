import type { DataDir } from '../../../postgres/data-dir.ts';
import type { Spec } from '../../../spec/spec.ts';
import type { ArchiveStorageSpec } from '../../../spec/storage-spec.ts';
import { explain, PermanentError } from '../../../system/errors.ts';
import { DamagedArchiveError } from '../../../system/tar-header.ts';
import { log } from '../../../telemetry/log.ts';
import type { StorageContext } from '../../context.ts';
import { checkBackup, checkBackupVersion, isLeftOut } from '../backup-contents.ts';
import { counted, downloadWithRetries } from '../download.ts';
import type { BaseBackup } from '../first-copy.ts';
import { EnclosedManifest } from '../manifest/enclosed-manifest.ts';
import { BackupVerifier } from '../manifest/verifier.ts';
import { BackupReceiver } from '../receiver.ts';
import { readTablespaceMap, relocate, TABLESPACE_MAP } from '../tablespaces.ts';
import type { ArchiveFile } from './archive-file.ts';
import { Archive } from './archive.ts';

const WAL_ADVICE = 'name the directory that also holds pg_wal.tar, or give storage.restore_command';

/** A base backup that `pg_basebackup -Ft` took earlier. */
export async function restoreArchive(
  context: StorageContext,
  spec: Spec,
  storage: ArchiveStorageSpec,
  signal: AbortSignal,
): Promise<BaseBackup> {
  const archive = await Archive.at(storage.url, context.options.initTimeoutMs, signal);
  await downloadWithRetries(context, 'archive', signal, () => restore(context, spec, storage, archive, signal)).catch(
    (error: unknown) => {
      signal.throwIfAborted();
      throw explain(`cannot restore ${archive.name}`, error);
    },
  );
  return { kind: 'base backup', releaseWal: () => undefined };
}

async function restore(
  context: StorageContext,
  spec: Spec,
  storage: ArchiveStorageSpec,
  archive: Archive,
  signal: AbortSignal,
): Promise<void> {
  const { dataDir, installation, progress } = context;
  const majorVersion = await installation.majorVersion();
  const beside = await archive.readManifest();
  const enclosed = new EnclosedManifest();
  const receiver = new BackupReceiver(context, await BackupVerifier.create(beside), signal);
  const read = async (file: ArchiveFile, receive: (tar: AsyncIterable<Uint8Array>) => Promise<void>): Promise<void> => {
    try {
      progress.expectMore(file.size);
      await receive(counted(file.bytes, progress));
    } catch (error) {
      throw error instanceof DamagedArchiveError ? new PermanentError(error.message) : error;
    } finally {
      file.close();
    }
  };

  progress.begin();
  const skip = screen(dataDir, storage, majorVersion);
  await read(await archive.openBase(), (tar) => receiver.receiveDataDirectory(tar, { skip, watch: enclosed.watch }));
  const tablespaces = readTablespaceMap(dataDir);
  await receiver.expectTablespaces(tablespaces, storage.tablespaceMapping);
  for (const { oid } of tablespaces)
    await read(await archive.openTablespace(oid), (tar) => receiver.receiveTablespace(oid, tar));
  const wal = await archive.openWal();
  if (wal) await read(wal, (tar) => receiver.receiveWal(tar));

  const manifest = beside ?? enclosed.of(dataDir);
  await receiver.finish(manifest);
  checkBackup(dataDir, spec, majorVersion, WAL_ADVICE);
  if (!manifest) log.info('the backup comes without a manifest, so its files are not verified');
}

/** A filter for unpacking, which refuses the archive as soon as a file that tells against it is complete. */
function screen(dataDir: DataDir, storage: ArchiveStorageSpec, majorVersion: number): (path: string) => boolean {
  let previous = '';
  return (path) => {
    if (previous === 'PG_VERSION') checkBackupVersion(dataDir, majorVersion);
    if (previous === TABLESPACE_MAP) relocate(readTablespaceMap(dataDir), storage.tablespaceMapping);
    previous = path;
    return isLeftOut(path);
  };
}
