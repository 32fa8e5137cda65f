import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { codeOf } from './errors.ts';
import type { OsUser } from './os-user.ts';

/** Ends the name of every file that is not yet in place, so that one left by a kill is recognised. */
export const TEMPORARY_SUFFIX = '.agent-tmp';

export interface WriteOptions {
  owner?: OsUser | undefined;
  mode?: number;
  /** Reach the disk before returning, so that the file survives a power cut. */
  durable?: boolean;
}

export function readIfExists(path: string): string | undefined {
  try {
    return fs.readFileSync(path, 'utf8');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** Never writes through a link: the agent may be root in a directory that Postgres's user controls. */
export function writeNewFile(path: string, content: string | Uint8Array, options: WriteOptions = {}): void {
  removeFile(path);
  const fd = fs.openSync(path, 'wx', options.mode ?? 0o600);
  try {
    if (options.owner) fs.fchownSync(fd, options.owner.uid, options.owner.gid);
    fs.writeFileSync(fd, content);
    if (options.durable) fs.fsyncSync(fd);
  } catch (error) {
    removeFile(path);
    throw error;
  } finally {
    fs.closeSync(fd);
  }
}

/** A reader sees the old content or the new, never a part. */
export function replaceFile(path: string, content: string | Uint8Array, options: WriteOptions = {}): void {
  writeNewFile(path + TEMPORARY_SUFFIX, content, options);
  fs.renameSync(path + TEMPORARY_SUFFIX, path);
  if (options.durable) syncDirectory(dirname(path));
}

export function removeFile(path: string): void {
  if (fs.lstatSync(path, { throwIfNoEntry: false })) fs.unlinkSync(path);
}

export function syncDirectory(path: string): void {
  const fd = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** The directory on the way to `path`, if any, that `user` may not enter. */
export function closedAncestor(path: string, user: OsUser): string | undefined {
  const parent = dirname(path);
  if (parent === path) return undefined;
  const stats = fs.statSync(parent, { throwIfNoEntry: false });
  const searchBit = stats?.uid === user.uid ? 0o100 : stats?.gid === user.gid ? 0o010 : 0o001;
  return closedAncestor(parent, user) ?? (stats && !(stats.mode & searchBit) ? parent : undefined);
}
