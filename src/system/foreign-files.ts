import { chmodSync, existsSync, realpathSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { codeOf } from './errors.ts';
import { removeFile, TEMPORARY_SUFFIX, writeNewFile } from './files.ts';

/** The file may be writable where its directory is not, belong to another user, or be a mount point. */
const CANNOT_REPLACE = new Set(['EACCES', 'EPERM', 'EROFS', 'EBUSY']);

/** Rewrites another program's file, keeping its owner and mode: atomically where that is allowed, else in place. */
export function rewriteForeignFile(link: string, content: string): void {
  const path = existsSync(link) ? realpathSync(link) : link;
  const stats = statSync(path, { throwIfNoEntry: false });
  const temporary = path + TEMPORARY_SUFFIX;
  try {
    writeNewFile(temporary, content, { owner: stats && { name: String(stats.uid), uid: stats.uid, gid: stats.gid } });
    chmodSync(temporary, stats ? stats.mode & 0o777 : 0o644);
    renameSync(temporary, path);
  } catch (error) {
    removeFile(temporary);
    if (!CANNOT_REPLACE.has(codeOf(error) ?? '')) throw error;
    writeFileSync(path, content);
  }
}
