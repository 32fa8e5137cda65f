import { PermanentError } from '../../../system/errors.ts';
import { BodyTooLargeError, readBody } from '../../../system/http-request.ts';
import { log } from '../../../telemetry/log.ts';
import { LARGEST_MANIFEST_BYTES, type Manifest, MANIFEST_FILE, parseManifest } from '../manifest/manifest.ts';
import { type ArchiveFile, ForbiddenError, type Store } from './archive-file.ts';

const SUFFIXES = ['.tar', '.tar.gz', '.tar.zst', '.tar.lz4'];

/** One tar, or a directory as `pg_basebackup -Ft` writes it. */
export class Archive {
  readonly #store: Store;
  /** Why the last file that was looked for may only seem to be missing. */
  #forbidden: Error | undefined;

  private constructor(store: Store) {
    this.#store = store;
  }

  static async at(url: string, patienceMs: number, signal: AbortSignal): Promise<Archive> {
    if (url.startsWith('s3://')) return new Archive((await import('./s3-store.ts')).s3Store(url, patienceMs, signal));
    if (/^https?:\/\//.test(url))
      return new Archive((await import('./web-store.ts')).webStore(url, patienceMs, signal));
    return new Archive(await (await import('./disk-store.ts')).diskStore(url));
  }

  get name(): string {
    return this.#store.name;
  }

  async openBase(): Promise<ArchiveFile> {
    const { isDirectory, name } = this.#store;
    const file = isDirectory ? await this.#openTar('base') : await this.#store.open('');
    if (file) return file;
    if (isDirectory) throw this.#forbidden ?? new PermanentError('it holds no base.tar, base.tar.gz or base.tar.zst');
    throw new PermanentError(`it does not exist${name.includes('://') ? '; a directory must end in "/"' : ''}`);
  }

  async openTablespace(oid: string): Promise<ArchiveFile> {
    const file = await this.#openTar(oid);
    if (file) return file;
    const advice = this.#store.isDirectory ? '' : '; name the directory that holds it beside base.tar';
    throw this.#forbidden ?? new PermanentError(`the tar of a tablespace, ${oid}.tar, is missing${advice}`);
  }

  /** Undefined if the WAL has no tar of its own. */
  openWal(): Promise<ArchiveFile | undefined> {
    return this.#openTar('pg_wal');
  }

  /** Undefined if none lies beside the tars. */
  async readManifest(): Promise<Manifest | undefined> {
    const file = await this.#openFirst([MANIFEST_FILE]);
    if (!file) {
      if (this.#forbidden) log.warn(`${MANIFEST_FILE} is missing or may not be read: ${this.#forbidden.message}`);
      return undefined;
    }
    try {
      return parseManifest(await readBody(file.bytes, LARGEST_MANIFEST_BYTES));
    } catch (error) {
      throw error instanceof BodyTooLargeError ? new PermanentError(`${MANIFEST_FILE}: ${error.message}`) : error;
    } finally {
      file.close();
    }
  }

  #openTar(stem: string): Promise<ArchiveFile | undefined> {
    return this.#openFirst(SUFFIXES.map((suffix) => stem + suffix));
  }

  async #openFirst(members: string[]): Promise<ArchiveFile | undefined> {
    this.#forbidden = undefined;
    for (const member of this.#store.isDirectory ? members : []) {
      try {
        const file = await this.#store.open(member);
        if (file) return file;
      } catch (error) {
        if (!(error instanceof ForbiddenError)) throw error;
        this.#forbidden ??= error;
      }
    }
    return undefined;
  }
}
