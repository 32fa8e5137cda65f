import type { ArchiveStorageSpec } from '../../../spec/storage-spec.ts';
import { explain, PermanentError } from '../../../system/errors.ts';
import { DamagedArchiveError } from '../../../system/tar-header.ts';
import type { StorageContext } from '../../context.ts';
import { unpackTar } from '../../unpack/unpack.ts';
import { checkUnpackedArchive, screenArchive } from '../backup-contents.ts';
import { counted, downloadWithRetries } from '../download.ts';
import type { BaseBackup } from '../first-copy.ts';
import { type ArchiveFile, ArchiveLocation } from './archive-files.ts';

/** A base backup that `pg_basebackup -Ft` took earlier. */
export async function restoreArchive(
  context: StorageContext,
  storage: ArchiveStorageSpec,
  signal: AbortSignal,
): Promise<BaseBackup> {
  const { dataDir, installation, options, progress } = context;
  const majorVersion = await installation.majorVersion();
  const location = new ArchiveLocation(storage.url, options.initTimeoutMs, signal);
  const unpack = async (file: ArchiveFile, into: string, skip?: (path: string) => boolean): Promise<void> => {
    try {
      await unpackTar(counted(file.bytes, progress), { into, owner: dataDir.owner, durable: true, skip, signal });
    } catch (error) {
      throw error instanceof DamagedArchiveError ? new PermanentError(error.message) : error;
    } finally {
      file.close();
    }
  };

  await downloadWithRetries(context, 'archive', signal, async () => {
    const base = await location.openBase();
    progress.begin(base.size);
    await unpack(base, dataDir.path, screenArchive(dataDir, majorVersion));
    const wal = await location.openWal();
    if (wal) {
      progress.expectMore(wal.size);
      dataDir.createDirectory('pg_wal');
      await unpack(wal, dataDir.file('pg_wal'));
    }
    checkUnpackedArchive(dataDir, majorVersion, storage.restoreCommand !== undefined);
  }).catch((error: unknown) => {
    signal.throwIfAborted();
    throw explain(`cannot restore ${location.name}`, error);
  });
  return { kind: 'base backup', releaseWal: () => undefined };
}
