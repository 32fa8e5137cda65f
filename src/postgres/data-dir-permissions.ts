import * as fs from 'node:fs';
import { join } from 'node:path';
import { codeOf, explain } from '../system/errors.ts';
import { currentUid, type OsUser } from '../system/os-user.ts';
import { type PinnedFile, withPinnedFile } from '../system/pinned-files.ts';
import { log } from '../telemetry/log.ts';
import type { DataDir } from './data-dir.ts';

/**
 * Gives the directory the owner and the modes that Postgres insists on. Platforms change both: Kubernetes opens all of
 * a volume to its group at each mount, and a copied or restored volume often belongs to root.
 */
export function repairPermissions(dataDir: DataDir, { holdsKeptData }: { holdsKeptData: boolean }): void {
  const { path, owner } = dataDir;
  const uid = owner?.uid ?? currentUid();
  withPinnedFile(path, (directory) => {
    const { stats } = directory;
    if (directory.realPath() !== path) throw new Error(`the data directory ${path} has been replaced by a link`);
    if (stats.uid !== uid && holdsKeptData && !(owner && stats.uid === 0)) {
      throw new Error(`the data in ${path} belongs to user ${stats.uid}, not ${uid}; use --run-as, or chown it`);
    }
    try {
      if (owner && stats.uid === 0) {
        if (holdsKeptData) log.warn(`the data in ${path} belongs to root; giving it to ${owner.name}`);
        takeFromRoot(directory, owner);
      } else if (stats.uid !== uid) fs.chownSync(directory.path, uid, owner?.gid ?? stats.gid);
      if (![0o700, 0o750].includes(stats.mode & 0o777)) fs.chmodSync(directory.path, 0o700);
    } catch (error) {
      throw explain(`the data directory must belong to user ${uid}; give --pgdata a new directory inside it`, error);
    }
    // Postgres refuses a TLS key, and libpq ignores a password file, that others can write.
    const closeToOthers = ({ path: pinned, stats: file }: PinnedFile): void => {
      if (file.isFile() && file.uid === uid && file.mode & 0o022) fs.chmodSync(pinned, 0o600);
    };
    forEachEntry(directory, closeToOthers, (entry) => entry.isFile());
  });
}

/** A directory comes after its contents, so that a kill halfway leaves the top one to root, and the work is redone. */
function takeFromRoot(file: PinnedFile, owner: OsUser): void {
  const { path, stats } = file;
  if (stats.isDirectory()) forEachEntry(file, (entry) => takeFromRoot(entry, owner));
  // A file with a second name may also be one of the system's.
  const isOnlyHere = stats.isDirectory() || (stats.isFile() && stats.nlink === 1);
  if (stats.uid === 0 && isOnlyHere) fs.chownSync(path, owner.uid, owner.gid);
}

/** Follows no link, and passes over what a running Postgres deletes meanwhile. */
function forEachEntry(
  directory: PinnedFile,
  work: (entry: PinnedFile) => void,
  isWanted?: (entry: fs.Dirent) => boolean,
): void {
  const entries = fs.readdirSync(directory.path, { withFileTypes: true });
  for (const { name } of isWanted ? entries.filter(isWanted) : entries) {
    try {
      withPinnedFile(join(directory.path, name), work, { followsLink: false });
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
    }
  }
}
