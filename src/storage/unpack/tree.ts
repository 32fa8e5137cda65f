import * as fs from 'node:fs';
import { codeOf, PermanentError } from '../../system/errors.ts';
import type { OsUser } from '../../system/os-user.ts';
import { containedPath } from '../../system/tar.ts';

const parentOf = (path: string): string => path.slice(0, Math.max(0, path.lastIndexOf('/')));

/** Creates files under one directory, private to their owner, and never through a link. Paths are relative. */
export class Tree {
  readonly #root: string;
  readonly #owner: OsUser | undefined;
  /** Those known to be real directories. */
  readonly #directories = new Set(['']);

  constructor(root: string, owner: OsUser | undefined) {
    this.#root = root;
    this.#owner = owner;
  }

  absolute(path: string): string {
    return `${this.#root}/${path}`;
  }

  directories(): string[] {
    return [...this.#directories].map((path) => this.absolute(path));
  }

  ensureDirectory(path: string): void {
    if (this.#directories.has(path)) return;
    this.ensureDirectory(parentOf(path));
    const existing = fs.lstatSync(this.absolute(path), { throwIfNoEntry: false });
    if (existing && !existing.isDirectory()) {
      throw new PermanentError(`the archive uses ${JSON.stringify(path)} as a directory, but it is a file or a link`);
    }
    if (!existing) fs.mkdirSync(this.absolute(path), 0o700);
    this.#handOver(path);
    this.#directories.add(path);
  }

  /** Returns the descriptor, for the caller to close. */
  createFile(path: string): number {
    const fd = this.#create(path, (absolute) => fs.openSync(absolute, 'wx', 0o600));
    try {
      if (this.#owner) fs.fchownSync(fd, this.#owner.uid, this.#owner.gid);
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
    return fd;
  }

  createSymlink(path: string, target: string): void {
    if (!staysInside(path, target)) {
      const link = `${JSON.stringify(path)} to ${JSON.stringify(target)}`;
      throw new PermanentError(`the archive links ${link}, which is outside its directory`);
    }
    this.#create(path, (absolute) => fs.symlinkSync(target, absolute));
    this.#handOver(path);
  }

  createHardLink(path: string, target: string): void {
    const original = containedPath(target);
    const isFile =
      this.#directories.has(parentOf(original)) &&
      fs.lstatSync(this.absolute(original), { throwIfNoEntry: false })?.isFile();
    if (!isFile) {
      const link = `${JSON.stringify(path)} to ${JSON.stringify(target)}`;
      throw new PermanentError(`the archive links ${link}, which is not one of its files`);
    }
    if (original !== path) this.#create(path, (absolute) => fs.linkSync(this.absolute(original), absolute));
  }

  /** As in any tar, a later entry replaces an earlier one of the same name. */
  #create<T>(path: string, make: (absolute: string) => T): T {
    this.ensureDirectory(parentOf(path));
    try {
      return make(this.absolute(path));
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
      fs.unlinkSync(this.absolute(path));
      return make(this.absolute(path));
    }
  }

  #handOver(path: string): void {
    if (this.#owner) fs.lchownSync(this.absolute(path), this.#owner.uid, this.#owner.gid);
  }
}

/** A `..` after a name is refused, since that name may itself be a link that leads elsewhere. */
function staysInside(path: string, target: string): boolean {
  const parts = target.split('/').filter((part) => part !== '' && part !== '.');
  const stepsUp = parts.lastIndexOf('..') + 1;
  const climbsOnlyAtFirst = parts.slice(0, stepsUp).every((part) => part === '..');
  return !target.startsWith('/') && climbsOnlyAtFirst && stepsUp < path.split('/').length;
}
