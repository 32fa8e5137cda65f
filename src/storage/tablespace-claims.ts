import { fstatSync } from 'node:fs';
import type { DataDir } from '../postgres/data-dir.ts';
import { codeOf } from '../system/errors.ts';
import { currentUid } from '../system/os-user.ts';
import { PinnedDirectory } from '../system/pinned-directory.ts';
import type { Mark } from './mark.ts';

/**
 * A tablespace lies outside the data directory, so the mark alone cannot vouch for it. While a copy is unfinished, each
 * of its tablespace directories holds an empty file, the claim, whose name has the id that the mark has.
 */
export const claimFile = (id: string): string => `compute_agent.claim.v1.${id}`;

/** Postgres keeps a tablespace's files in one directory, named for its major and catalog versions. */
export const isVersionDirectory = (name: string): boolean => /^PG_\d+_\d+$/.test(name);

export function belongsToPostgres(directory: PinnedDirectory, dataDir: DataDir): boolean {
  return fstatSync(directory.fd).uid === (dataDir.owner?.uid ?? currentUid());
}

/** Takes back the claims of an unfinished copy, and with `discard` first deletes what it wrote under them. */
export async function releaseClaims(dataDir: DataDir, mark: Mark | undefined, { discard = false } = {}): Promise<void> {
  if (mark?.state !== 'unfinished' || !mark.tablespaces) return;
  const claim = claimFile(mark.tablespaces.id);
  for (const path of mark.tablespaces.directories) {
    await openIfExists(path)?.closeAfter(async (directory) => {
      const names = directory.names();
      if (!names.includes(claim) || !belongsToPostgres(directory, dataDir)) return;
      if (discard) for (const name of names.filter(isVersionDirectory)) await directory.removeTree(name);
      await directory.removeTree(claim);
    });
  }
}

function openIfExists(path: string): PinnedDirectory | undefined {
  try {
    return PinnedDirectory.open(path);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}
