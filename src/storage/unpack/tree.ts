import * as fs from 'node:fs';
import { basename } from 'node:path';
import { codeOf, PermanentError } from '../../system/errors.ts';
import type { OsUser } from '../../system/os-user.ts';
import { PinnedDirectory } from '../../system/pinned-directory.ts';
import { containedPath } from '../../system/tar.ts';

const parentOf = (path: string): string => path.slice(0, Math.max(0, path.lastIndexOf('/')));

/**
 * Creates files under one directory, private to their owner. It never goes through a link, whether the archive has it
 * or that owner plants it meanwhile. Paths are relative.
 */
export class Tree {
  readonly #root: PinnedDirectory;
  readonly #owner: OsUser | undefined;
  readonly #directories = new Set(['']);
  /** The directories that lead to the last entry, by path. A tar's next entry is mostly beside it. */
  readonly #open: { path: string; directory: PinnedDirectory }[] = [];

  constructor(root: string, owner: OsUser | undefined) {
    this.#root = PinnedDirectory.open(root);
    this.#owner = owner;
  }

  /** For messages, and for syncing. */
  absolute(path: string): string {
    return `${this.#root.path}/${path}`;
  }

  directories(): string[] {
    return [...this.#directories].map((path) => this.absolute(path));
  }

  /** What it gives stays open only until the next call. */
  ensureDirectory(path: string): PinnedDirectory {
    if (path === '') return this.#root;
    const known = this.#open.find((open) => open.path === path);
    if (known) return known.directory;
    const parent = this.ensureDirectory(parentOf(path));
    for (const { directory } of this.#open.splice(path.split('/').length - 1)) directory.close();
    const directory = enterOrCreate(parent, path);
    this.#open.push({ path, directory });
    if (this.#owner && !this.#directories.has(path)) fs.fchownSync(directory.fd, this.#owner.uid, this.#owner.gid);
    this.#directories.add(path);
    return directory;
  }

  /** Returns the descriptor, for the caller to close. */
  createFile(path: string): number {
    const fd = this.#create(path, (entry) => fs.openSync(entry, 'wx', 0o600));
    try {
      if (this.#owner) fs.fchownSync(fd, this.#owner.uid, this.#owner.gid);
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
    return fd;
  }

  /** The link stays the agent's: its owner does not matter, and by the time of a chown it could be another file. */
  createSymlink(path: string, target: string): void {
    if (!staysInside(path, target)) {
      const link = `${JSON.stringify(path)} to ${JSON.stringify(target)}`;
      throw new PermanentError(`the archive links ${link}, which is outside its directory`);
    }
    this.#create(path, (entry) => fs.symlinkSync(target, entry));
  }

  createHardLink(path: string, target: string): void {
    const original = containedPath(target);
    const link = `${JSON.stringify(path)} to ${JSON.stringify(target)}`;
    const refusal = new PermanentError(`the archive links ${link}, which is not one of its files`);
    if (!this.#directories.has(parentOf(original))) throw refusal;
    const home = this.ensureDirectory(parentOf(original)).enter('.');
    try {
      home.withEntry(basename(original), (file) => {
        if (!fs.lstatSync(file, { throwIfNoEntry: false })?.isFile()) throw refusal;
        if (original !== path) this.#create(path, (entry) => fs.linkSync(file, entry));
      });
    } finally {
      home.close();
    }
  }

  close(): void {
    for (const { directory } of this.#open.splice(0)) directory.close();
    this.#root.close();
  }

  /** As in any tar, a later entry replaces an earlier one of the same name. */
  #create<T>(path: string, make: (entry: string) => T): T {
    return this.ensureDirectory(parentOf(path)).withEntry(basename(path), (entry) => {
      try {
        return make(entry);
      } catch (error) {
        if (codeOf(error) !== 'EEXIST') throw error;
        fs.unlinkSync(entry);
        return make(entry);
      }
    });
  }
}

function enterOrCreate(parent: PinnedDirectory, path: string): PinnedDirectory {
  const name = basename(path);
  parent.withEntry(name, (entry) => {
    const existing = fs.lstatSync(entry, { throwIfNoEntry: false });
    if (!existing) fs.mkdirSync(entry, 0o700);
    else if (!existing.isDirectory()) {
      throw new PermanentError(`the archive uses ${JSON.stringify(path)} as a directory, but it is a file or a link`);
    }
  });
  return parent.enter(name);
}

/** A `..` after a name is refused, since that name may itself be a link that leads elsewhere. */
function staysInside(path: string, target: string): boolean {
  const parts = target.split('/').filter((part) => part !== '' && part !== '.');
  const stepsUp = parts.lastIndexOf('..') + 1;
  const climbsOnlyAtFirst = parts.slice(0, stepsUp).every((part) => part === '..');
  return !target.startsWith('/') && climbsOnlyAtFirst && stepsUp < path.split('/').length;
}
