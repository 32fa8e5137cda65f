import { lchownSync, lstatSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { readIfExists, removeFile, replaceFile } from '../system/files.ts';
import type { OsUser } from '../system/os-user.ts';

/** Postgres's data directory. Whatever the agent creates in it belongs to the user that Postgres runs as. */
export class DataDir {
  /** Absolute, with links resolved. */
  readonly path: string;
  /** Set when the agent is root and Postgres is not. */
  readonly owner: OsUser | undefined;

  constructor(path: string, owner: OsUser | undefined) {
    this.path = path;
    this.owner = owner;
  }

  file(name: string): string {
    return join(this.path, name);
  }

  has(name: string): boolean {
    return lstatSync(this.file(name), { throwIfNoEntry: false }) !== undefined;
  }

  read(name: string): string | undefined {
    return readIfExists(this.file(name));
  }

  /** Replaces the file atomically, with mode 0600. */
  write(name: string, content: string | Uint8Array, { durable = false } = {}): void {
    replaceFile(this.file(name), content, { owner: this.owner, durable });
  }

  remove(name: string): void {
    removeFile(this.file(name));
  }

  createDirectory(name: string): void {
    mkdirSync(this.file(name), { mode: 0o700, recursive: true });
    this.handOver(name);
  }

  handOver(name: string): void {
    if (this.owner) lchownSync(this.file(name), this.owner.uid, this.owner.gid);
  }

  majorVersion(): number | undefined {
    return Number(this.read('PG_VERSION')) || undefined;
  }
}
