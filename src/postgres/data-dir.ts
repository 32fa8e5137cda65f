import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { codeOf } from '../system/errors.ts';
import { closedAncestor, removeFile, replaceFile } from '../system/files.ts';
import type { OsUser } from '../system/os-user.ts';
import { type PinnedFile, withPinnedFile } from '../system/pinned-files.ts';

/** Far above any file that the agent reads whole. */
const LARGEST_FILE_BYTES = 256 << 20;

/**
 * Postgres's data directory. Whatever the agent creates in it belongs to the user that Postgres runs as. That user can
 * put links and pipes here, so an agent that is root reads and writes only where that user could.
 */
export class DataDir {
  /** Absolute, with links resolved. */
  readonly path: string;
  /** Set when the agent is root and Postgres is not. */
  readonly owner: OsUser | undefined;

  constructor(path: string, owner: OsUser | undefined) {
    this.path = path;
    this.owner = owner;
  }

  /** For messages, and for programs that run as Postgres's user. The agent itself uses the methods below. */
  file(name: string): string {
    return join(this.path, name);
  }

  has(name: string): boolean {
    return fs.lstatSync(this.file(name), { throwIfNoEntry: false }) !== undefined;
  }

  read(name: string): string | undefined {
    return this.readBytes(name)?.toString();
  }

  /** Undefined if there is no such file. */
  readBytes(name: string): Buffer | undefined {
    return this.#readWith(name, ({ path, stats }) => {
      if (stats.size <= LARGEST_FILE_BYTES) return fs.readFileSync(path);
      throw new Error(`${this.file(name)} is over ${LARGEST_FILE_BYTES >> 20} MB; remove it`);
    });
  }

  /** The end of a file of any size. */
  readEnd(name: string, mostBytes: number): string {
    const end = this.#readWith(name, ({ path, stats }) => {
      const [fd, bytes] = [fs.openSync(path, 'r'), Buffer.alloc(Math.min(mostBytes, stats.size))];
      try {
        return bytes.subarray(0, fs.readSync(fd, bytes, { position: stats.size - bytes.length }));
      } finally {
        fs.closeSync(fd);
      }
    });
    return end?.toString() ?? '';
  }

  #readWith(name: string, read: (file: PinnedFile) => Buffer): Buffer | undefined {
    try {
      return withPinnedFile(this.file(name), (file) => {
        const refusal = this.#refusalToRead(file);
        if (refusal) throw new Error(`${this.file(name)} ${refusal}; remove it`);
        return read(file);
      });
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined;
      throw error;
    }
  }

  /** Replaces the file atomically, with mode 0600. */
  write(name: string, content: string | Uint8Array, { durable = false } = {}): void {
    this.withEntry(name, (path) => replaceFile(path, content, { owner: this.owner, durable }));
  }

  remove(name: string): void {
    if (this.has(name)) this.withEntry(name, removeFile);
  }

  /** With its parents. */
  createDirectory(name: string): void {
    if (dirname(name) !== '.') this.createDirectory(dirname(name));
    if (!this.has(name)) this.withEntry(name, (path) => fs.mkdirSync(path, 0o700));
    this.handOver(name);
  }

  /** Gives an entry that the agent has just made to Postgres's user. */
  handOver(name: string): void {
    const { owner } = this;
    if (!owner) return;
    const chown = ({ path, stats }: PinnedFile): void => {
      if (stats.isSymbolicLink()) this.withEntry(name, (link) => fs.lchownSync(link, owner.uid, owner.gid));
      else if (stats.isDirectory() || stats.nlink === 1) fs.chownSync(path, owner.uid, owner.gid);
    };
    this.withEntry(name, (path) => withPinnedFile(path, chown, { followsLink: false }));
  }

  /** Lends a path to the entry whose directory cannot be swapped for a link meanwhile. `work` must be synchronous. */
  withEntry<T>(name: string, work: (path: string) => T): T {
    const target = this.file(name);
    if (!this.owner) return work(target);
    return withPinnedFile(dirname(target), (directory) => {
      if (directory.stats.uid !== this.owner?.uid && !this.#contains(directory)) {
        throw new Error(`${dirname(target)} is a link to a directory that is not Postgres's user's; remove it`);
      }
      return work(join(directory.path, basename(target)));
    });
  }

  majorVersion(): number | undefined {
    return Number(this.read('PG_VERSION')) || undefined;
  }

  #refusalToRead(file: PinnedFile): string | undefined {
    const { stats } = file;
    if (!stats.isFile()) return 'is not a regular file';

    if (!this.owner || stats.uid === this.owner.uid || (stats.nlink <= 1 && this.#contains(file))) return undefined;
    const isPublic = (stats.mode & 0o004) !== 0 && !closedAncestor(file.realPath(), this.owner);
    return isPublic ? undefined : `is a link to a file that ${this.owner.name} may not read`;
  }

  #contains(file: PinnedFile): boolean {
    return `${file.realPath()}/`.startsWith(`${this.path}/`);
  }
}
