import type { DataDir } from '../../postgres/data-dir.ts';
import { syncDirectory } from '../../system/files.ts';
import { contentsOf, describeForeignContents } from '../directory.ts';
import { MARK_FILE, readMark } from '../mark.ts';

// The marks are empty directories. Neon's tools compare the files of a data directory with those of a base backup, so
// the agent may add none; and one mkdir cannot be left half done.
const MARK_PREFIX = 'compute_agent.neon.';
const DISPOSABLE = `${MARK_PREFIX}v1`;
const PROMOTED = `${DISPOSABLE}.promoted`;
/** Every base backup has one of these, so they show a directory that compute_ctl filled. */
const NEON_SIGNALS = ['neon.signal', 'zenith.signal'];

export function isNeonMark(name: string): boolean {
  return name.startsWith(MARK_PREFIX);
}

/** Throws the reason unless the directory is empty, came from Neon storage, or is the agent's own unfinished work. */
export function checkDisposable(dataDir: DataDir): void {
  const refusal = (reason: string): Error => new Error(`${reason}; give an empty directory with --pgdata`);
  const mark = readMark(dataDir);
  if (mark?.state === 'kept') {
    throw refusal(`${dataDir.path} holds kept data of ${mark.origin} storage, which Neon storage would replace`);
  }
  const contents = contentsOf(dataDir);
  const unknown = contents.find((name) => isNeonMark(name) && name !== DISPOSABLE && name !== PROMOTED);
  if (unknown) throw refusal(`${dataDir.file(unknown)} is from a newer compute-agent`);
  if (mark || contents.length === 0 || [DISPOSABLE, ...NEON_SIGNALS].some((name) => contents.includes(name))) return;
  throw refusal(describeForeignContents(dataDir, contents));
}

/**
 * Comes before anything is deleted or unpacked, so that a kill halfway leaves a directory that is still known to be
 * disposable. It does not wait for the disk: losing this mark can only get the directory refused.
 */
export function markDisposable(dataDir: DataDir): void {
  checkDisposable(dataDir);
  dataDir.createDirectory(DISPOSABLE);
  // Version 0.1.0 kept both facts in the mark file of stock storage.
  if (!dataDir.has(MARK_FILE)) return;
  if (wasPromoted(dataDir)) markPromoted(dataDir);
  dataDir.remove(MARK_FILE);
}

/** Returns once the mark is on disk. It outlasts the files: the compute stays a primary however often it starts. */
export function markPromoted(dataDir: DataDir): void {
  dataDir.createDirectory(PROMOTED);
  syncDirectory(dataDir.path);
}

export function wasPromoted(dataDir: DataDir): boolean {
  const mark = readMark(dataDir);
  return dataDir.has(PROMOTED) || (mark?.state === 'disposable' && mark.promoted);
}
