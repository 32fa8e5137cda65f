import type { Spec } from '../../spec/spec.ts';
import { explain, PermanentError } from '../../system/errors.ts';
import { DamagedArchiveError } from '../../system/tar-header.ts';
import { unpackTar } from '../unpack/unpack.ts';
import { type ArchiveFile, ArchiveLocation } from './archive-files.ts';
import { checkUnpackedArchive, screenArchive } from './backup-contents.ts';
import { CopyStorage } from './copy-storage.ts';

/** A base backup that was taken earlier, and the WAL that `restore_command` brings. */
export class ArchiveStorage extends CopyStorage {
  protected readonly origin = 'archive';

  protected async download({ storage }: Spec, signal: AbortSignal): Promise<void> {
    if (storage.kind !== 'archive') throw new Error(`${storage.kind} storage is not an archive`);
    const { dataDir, installation, options, progress } = this.context;
    const majorVersion = await installation.majorVersion();
    const location = new ArchiveLocation(storage.url, options.initTimeoutMs, signal);
    const unpack = async (file: ArchiveFile, into: string, skip?: (path: string) => boolean): Promise<void> => {
      try {
        await unpackTar(this.counted(file.bytes), { into, owner: dataDir.owner, durable: true, skip, signal });
      } catch (error) {
        throw error instanceof DamagedArchiveError ? new PermanentError(error.message) : error;
      } finally {
        file.close();
      }
    };

    await this.withFreshAttempts(signal, async () => {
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
  }
}
