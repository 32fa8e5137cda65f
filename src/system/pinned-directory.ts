import * as fs from 'node:fs';
import { codeOf, PermanentError } from './errors.ts';

const { O_RDONLY, O_DIRECTORY, O_NOFOLLOW } = fs.constants;
const REAL_DIRECTORY = O_RDONLY | O_DIRECTORY | O_NOFOLLOW;

/**
 * An open directory. What is done through it happens in this very directory, even if another user swaps it, or one
 * above it, for a link meanwhile. That lets root work in a tree that belongs to Postgres's user.
 */
export class PinnedDirectory {
  /** Where it was when it was opened. */
  readonly path: string;
  readonly fd: number;

  private constructor(path: string, fd: number) {
    this.path = path;
    this.fd = fd;
  }

  /** `path` is absolute, and has no link in it. */
  static open(path: string): PinnedDirectory {
    const directory = new PinnedDirectory(path, fs.openSync(path, O_RDONLY | O_DIRECTORY));
    if (fs.readlinkSync(directory.#self) === path) return directory;
    directory.close();
    throw new PermanentError(`${path} leads through a link, which the agent does not follow`);
  }

  /** Fails with ENOTDIR if the entry is a link or a file. */
  enter(name: string): PinnedDirectory {
    const fd = this.withEntry(name, (entry) => fs.openSync(entry, REAL_DIRECTORY));
    return new PinnedDirectory(`${this.path}/${name}`, fd);
  }

  /** Closes the directory once `work` is over. */
  async closeAfter<T>(work: (directory: PinnedDirectory) => T | Promise<T>): Promise<T> {
    try {
      return await work(this);
    } catch (error) {
      throw this.#withRealName(error);
    } finally {
      this.close();
    }
  }

  close(): void {
    fs.closeSync(this.fd);
  }

  names(): string[] {
    return fs.readdirSync(this.#self);
  }

  /** Lends a path to the entry. The entry itself may be a link, so `work` must not follow it. */
  withEntry<T>(name: string, work: (path: string) => T): T {
    try {
      return work(`${this.#self}/${name}`);
    } catch (error) {
      throw this.#withRealName(error);
    }
  }

  /** Deletes an entry with all that is in it. Of a link it deletes only the link. */
  async removeTree(name: string): Promise<void> {
    const entry = `${this.#self}/${name}`;
    try {
      await fs.promises.unlink(entry);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return;
      if (codeOf(error) !== 'EISDIR') throw this.#withRealName(error);
      await this.enter(name).closeAfter(async (inner) => {
        for (const child of inner.names()) await inner.removeTree(child);
      });
      this.withEntry(name, fs.rmdirSync);
    }
  }

  get #self(): string {
    return `/proc/self/fd/${this.fd}`;
  }

  #withRealName(error: unknown): unknown {
    if (error instanceof Error) error.message = error.message.replaceAll(`${this.#self}/`, `${this.path}/`);
    return error;
  }
}
