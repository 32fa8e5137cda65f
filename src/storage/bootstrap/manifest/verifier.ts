import { createHash } from 'node:crypto';
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import type { DataDir } from '../../../postgres/data-dir.ts';
import { type Crc32c, loadCrc32c } from '../../../system/crc32c.ts';
import { PermanentError } from '../../../system/errors.ts';
import { containedPath } from '../../../system/tar.ts';
import { log } from '../../../telemetry/log.ts';
import type { FileWatcher } from '../../unpack/unpack.ts';
import { isLeftOut } from '../backup-contents.ts';
import { type Algorithm, type FileSummary, isManifestOf, type Manifest, MANIFEST_FILE } from './manifest.ts';

/** Postgres's default, and so the best guess while the manifest is still to come. */
const USUAL_ALGORITHM = 'CRC32C';

/** A manifest lists no WAL, whose records have checksums of their own. */
const isChecked = (path: string): boolean => !isLeftOut(path) && !path.startsWith('pg_wal/');

/** Sums up a backup's files as they pass, and compares them with its manifest. */
export class BackupVerifier {
  readonly #crc32c: Crc32c;
  readonly #known: Manifest | undefined;
  readonly #received = new Map<string, FileSummary>();

  private constructor(crc32c: Crc32c, known: Manifest | undefined) {
    this.#crc32c = crc32c;
    this.#known = known;
  }

  /** With the manifest known beforehand, a bad file is refused as soon as it has come. */
  static async create(known?: Manifest): Promise<BackupVerifier> {
    return new BackupVerifier(await loadCrc32c(), known);
  }

  /** `path` is the file's place in the data directory. */
  watch(path: string): FileWatcher | undefined {
    if (!isChecked(path)) return undefined;
    const listed = this.#known?.files.get(path);
    return this.#summarise(this.#known ? listed?.algorithm : USUAL_ALGORITHM, (received) => {
      this.#received.set(path, received);
      if (this.#known) compare(path, received, listed);
    });
  }

  /** Throws unless exactly the manifest's files have come, each whole and unchanged. */
  async verify(manifest: Manifest, dataDir: DataDir, signal: AbortSignal): Promise<void> {
    for (const [path, received] of this.#received) {
      const listed = manifest.files.get(path);
      const guessedWrong = listed?.algorithm !== undefined && listed.algorithm !== received.algorithm;
      compare(path, guessedWrong ? await this.#readAgain(dataDir.file(path), listed, signal) : received, listed);
    }
    for (const path of manifest.files.keys()) {
      if (isChecked(path) && !this.#received.has(path)) throw mismatch(path, 'is missing');
    }
    log.info({ files: this.#received.size }, 'the backup matches its manifest');
  }

  /** For files that were not seen as they came. Others may lie beside them. */
  async verifyOnDisk(manifest: Manifest, dataDir: DataDir, signal: AbortSignal): Promise<void> {
    for (const [path, listed] of manifest.files) {
      // The tablespace map has given way to links.
      if (!isChecked(path) || path === 'tablespace_map') continue;
      if (!dataDir.has(containedPath(path))) throw mismatch(path, 'is missing');
      compare(path, await this.#readAgain(dataDir.file(path), listed, signal), listed);
    }
    log.info({ files: manifest.files.size }, 'the backup matches its manifest');
  }

  async #readAgain(path: string, { algorithm }: FileSummary, signal: AbortSignal): Promise<FileSummary> {
    let summary: FileSummary = { size: 0, algorithm, checksum: undefined };
    const watcher = this.#summarise(algorithm, (whole) => (summary = whole));
    const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    for await (const bytes of file.createReadStream()) {
      signal.throwIfAborted();
      watcher.update(bytes as Buffer);
    }
    watcher.end();
    return summary;
  }

  #summarise(algorithm: Algorithm | undefined, onEnd: (summary: FileSummary) => void): FileWatcher {
    const hash = algorithm?.startsWith('SHA') ? createHash(algorithm) : undefined;
    let [size, crc] = [0, 0];
    return {
      update: (bytes) => {
        size += bytes.length;
        if (algorithm === 'CRC32C') crc = this.#crc32c(bytes, crc);
        else hash?.update(bytes);
      },
      // Postgres writes a CRC's bytes as they lie in memory.
      end: () =>
        onEnd({
          size,
          algorithm,
          checksum: (hash?.digest() ?? Buffer.from(Uint32Array.of(crc).buffer)).toString('hex'),
        }),
    };
  }
}

/** Checks a backup that another program has put into the data directory, if the manifest is that backup's. */
export async function verifyDirectory(dataDir: DataDir, manifest: Manifest, signal: AbortSignal): Promise<void> {
  if (isManifestOf(dataDir, manifest)) await (await BackupVerifier.create()).verifyOnDisk(manifest, dataDir, signal);
}

function compare(path: string, received: FileSummary, listed: FileSummary | undefined): void {
  if (!listed) throw mismatch(path, 'is not listed');
  if (received.size !== listed.size) throw mismatch(path, `has ${received.size} bytes, not ${listed.size}`);
  if (listed.algorithm && received.checksum !== listed.checksum) throw mismatch(path, 'has a wrong checksum');
}

function mismatch(path: string, how: string): Error {
  return new PermanentError(
    `the backup does not match its ${MANIFEST_FILE}: ${path} ${how}; it is damaged or was changed`,
  );
}
