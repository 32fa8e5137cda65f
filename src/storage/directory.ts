import { readdirSync } from 'node:fs';
import type { DataDir } from '../postgres/data-dir.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import type { StorageSpec } from '../spec/storage-spec.ts';
import { TEMPORARY_SUFFIX } from '../system/files.ts';
import { PinnedDirectory } from '../system/pinned-directory.ts';
import { type KeptMark, MARK_FILE, readMark, writeMark } from './mark.ts';
import { releaseClaims } from './tablespace-claims.ts';

/** A mount point has the first; the others are the mark, whole or half written. */
const NOT_CONTENT = ['lost+found', MARK_FILE, MARK_FILE + TEMPORARY_SUFFIX];

export function contentsOf(dataDir: DataDir): string[] {
  return readdirSync(dataDir.path).filter((name) => !NOT_CONTENT.includes(name));
}

/** Why a directory with these contents and no mark is left alone. */
export function describeForeignContents(dataDir: DataDir, contents: string[]): string {
  const what = contents.includes('PG_VERSION') ? 'a Postgres cluster' : `files (${contents.slice(0, 3).join(', ')})`;
  return `the data directory ${dataDir.path} is not empty: it holds ${what} that the agent did not create, perhaps the only copy`;
}

/** The mark if the directory holds kept data, undefined if stock storage may empty it. Anything else is refused. */
export function findKeptData(dataDir: DataDir): KeptMark | undefined {
  const mark = readMark(dataDir);
  if (mark?.state === 'kept') return mark;
  const contents = contentsOf(dataDir);
  if (mark?.state === 'unfinished' || contents.length === 0) return undefined;
  if (mark ?? contents.some((name) => /^(neon\.signal|zenith\.signal|compute_agent\.neon\.)/.test(name))) {
    throw new Error(
      `the data directory ${dataDir.path} is not empty: it seems to come from Neon storage, which this spec does not name; ` +
        'give an empty directory with --pgdata',
    );
  }
  const adopt = contents.includes('PG_VERSION') ? ', or take the cluster over with --adopt and local storage' : '';
  throw new Error(`${describeForeignContents(dataDir, contents)}; give an empty directory with --pgdata${adopt}`);
}

/** The one gate before stock storage deletes anything. It leaves only the new mark, which it writes first. */
export async function emptyDirectory(dataDir: DataDir, origin: KeptMark['origin']): Promise<void> {
  if (findKeptData(dataDir)) {
    throw new Error(`the data directory ${dataDir.path} holds kept data, which is never deleted`);
  }
  await releaseClaims(dataDir, readMark(dataDir), { discard: true });
  writeMark(dataDir, { state: 'unfinished', origin });
  await PinnedDirectory.open(dataDir.path).closeAfter(async (directory) => {
    for (const name of contentsOf(dataDir)) await directory.removeTree(name);
  });
}

/** Leaves nothing at all, if the directory is our own unfinished work. */
export async function discardUnfinished(dataDir: DataDir): Promise<void> {
  const mark = readMark(dataDir);
  if (mark?.state !== 'unfinished') return;
  await emptyDirectory(dataDir, mark.origin);
  dataDir.remove(MARK_FILE);
}

/** Whether `--adopt` is to take over what the directory holds. */
export function isToBeAdopted(dataDir: DataDir, { adoptsCluster }: AgentOptions, storage: StorageSpec): boolean {
  return adoptsCluster && storage.kind === 'local' && !dataDir.has(MARK_FILE) && dataDir.has('PG_VERSION');
}
