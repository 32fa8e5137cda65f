import * as fs from 'node:fs';

/** Linux's flag for a descriptor that only names a file: it neither blocks on a pipe nor wakes a device. */
const O_PATH = 0o10000000;

/** A file that stays the same one, whatever happens to its name. */
export interface PinnedFile {
  /** Leads to this very file, for as long as it is pinned. */
  path: string;
  stats: fs.Stats;
  /** Where it really is. */
  realPath(): string;
}

/** For looking at a file and then using it, where another user could swap it in between. `work` must be synchronous. */
export function withPinnedFile<T>(path: string, work: (file: PinnedFile) => T, { followsLink = true } = {}): T {
  const fd = fs.openSync(path, O_PATH | (followsLink ? 0 : fs.constants.O_NOFOLLOW));
  const pinned = `/proc/self/fd/${fd}`;
  try {
    return work({ path: pinned, stats: fs.fstatSync(fd), realPath: () => fs.readlinkSync(pinned) });
  } catch (error) {
    if (error instanceof Error) error.message = error.message.replaceAll(pinned, path);
    throw error;
  } finally {
    fs.closeSync(fd);
  }
}
