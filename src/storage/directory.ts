import { promises, readdirSync } from 'node:fs';
import type { DataDir } from '../postgres/data-dir.ts';
import { TEMPORARY_SUFFIX } from '../system/files.ts';
import { type KeptMark, type Mark, MARK_FILE, readMark, writeMark } from './mark.ts';

/** A mount point has the first; the others are the mark, whole or half written. */
const NOT_CONTENT = ['lost+found', MARK_FILE, MARK_FILE + TEMPORARY_SUFFIX];
const NEON_SIGNALS = ['neon.signal', 'zenith.signal'];

export function contentsOf(dataDir: DataDir): string[] {
  return readdirSync(dataDir.path).filter((name) => !NOT_CONTENT.includes(name));
}

/** The mark if the directory holds kept data, undefined if it may be emptied. Anything else is refused. */
export function findKeptData(dataDir: DataDir): KeptMark | undefined {
  const mark = readMark(dataDir);
  if (mark) return mark.state === 'kept' ? mark : undefined;
  const contents = contentsOf(dataDir);
  if (contents.length === 0 || NEON_SIGNALS.some((name) => contents.includes(name))) return undefined;
  const what = contents.includes('PG_VERSION') ? 'a Postgres cluster' : `files (${contents.slice(0, 3).join(', ')})`;
  throw new Error(
    `the data directory ${dataDir.path} is not empty: it holds ${what} that the agent did not create, ` +
      'perhaps the only copy; give an empty directory with --pgdata',
  );
}

/** The one gate before anything is deleted. It writes the new mark first, so that a kill halfway can still be judged. */
export function claimForReplacement(dataDir: DataDir, mark: Exclude<Mark, KeptMark>): void {
  if (findKeptData(dataDir))
    throw new Error(`the data directory ${dataDir.path} holds kept data, which is never deleted`);
  writeMark(dataDir, mark);
}

/** Leaves only the new mark. */
export async function emptyDirectory(dataDir: DataDir, mark: Exclude<Mark, KeptMark>): Promise<void> {
  claimForReplacement(dataDir, mark);
  for (const name of contentsOf(dataDir)) await promises.rm(dataDir.file(name), { recursive: true, force: true });
}

/** Leaves nothing at all, if the directory is our own unfinished work. */
export async function discardUnfinished(dataDir: DataDir): Promise<void> {
  const mark = readMark(dataDir);
  if (mark?.state !== 'unfinished') return;
  await emptyDirectory(dataDir, mark);
  dataDir.remove(MARK_FILE);
}
