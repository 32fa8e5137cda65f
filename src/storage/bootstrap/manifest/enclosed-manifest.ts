import type { DataDir } from '../../../postgres/data-dir.ts';
import { PermanentError } from '../../../system/errors.ts';
import type { FileWatcher } from '../../unpack/unpack.ts';
import { isManifestOf, LARGEST_MANIFEST_BYTES, type Manifest, MANIFEST_FILE, parseManifest } from './manifest.ts';

/** Catches a manifest inside a tar, which is where `pg_basebackup -D -` puts it. */
export class EnclosedManifest {
  readonly #pieces: Buffer[] = [];
  #size = 0;

  readonly watch = (path: string): FileWatcher | undefined => {
    if (path !== MANIFEST_FILE) return undefined;
    const update = (bytes: Buffer): void => {
      this.#size += bytes.length;
      if (this.#size > LARGEST_MANIFEST_BYTES) throw new PermanentError(`${MANIFEST_FILE} is too large to be read`);
      this.#pieces.push(bytes);
    };
    return { update, end: () => undefined };
  };

  /** Undefined also if it is an earlier backup's. */
  of(dataDir: DataDir): Manifest | undefined {
    const manifest = this.#size === 0 ? undefined : parseManifest(Buffer.concat(this.#pieces));
    return manifest && isManifestOf(dataDir, manifest) ? manifest : undefined;
  }
}
