import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import type { DataDir } from '../../postgres/data-dir.ts';
import type { TablespaceMapping } from '../../spec/storage-spec.ts';
import { PermanentError } from '../../system/errors.ts';
import { syncDirectory, writeNewFile } from '../../system/files.ts';
import { PinnedDirectory } from '../../system/pinned-directory.ts';
import { runProgram } from '../../system/programs.ts';
import { readMark, writeMark } from '../mark.ts';
import { belongsToPostgres, claimFile } from '../tablespace-claims.ts';

export const TABLESPACE_MAP = 'tablespace_map';
export const TABLESPACE_LINKS = 'pg_tblspc';
const FIELD = 'storage.tablespace_mapping';
const MKDIR_TIMEOUT_MS = 30_000;

export interface Tablespace {
  oid: string;
  /** Its directory. */
  location: string;
}

/** The tablespaces that a backup's `tablespace_map` lists, where they were at the source. */
export function readTablespaceMap(dataDir: DataDir): Tablespace[] {
  const lines = (dataDir.read(TABLESPACE_MAP) ?? '').matchAll(/^(\d+) ((?:[^\\\r\n]|\\[^])+)/gm);
  return [...lines].map(([, oid = '', location = '']) => ({ oid, location: location.replace(/\\([^])/g, '$1') }));
}

/** The same tablespaces where the spec puts them. None goes anywhere by default: the source may be on this machine. */
export function relocate(tablespaces: Tablespace[], mapping: TablespaceMapping | undefined): Tablespace[] {
  const unmapped = tablespaces
    .map(({ location }) => location)
    .filter((location) => !mapping?.has(resolve('/', location)));
  if (unmapped.length > 0) {
    const example = JSON.stringify({ [unmapped[0] ?? '']: '/an/empty/directory' });
    throw new PermanentError(
      `it has tablespaces (${unmapped.join(', ')}) that the spec gives no place; add each to ${FIELD}, as in ${example}`,
    );
  }
  return tablespaces.map(({ oid, location }) => ({
    oid,
    location: withoutLinks(mapping?.get(resolve('/', location)) ?? location),
  }));
}

/** Like `realpath`, but the end of the path need not exist yet. */
export function withoutLinks(path: string): string {
  return fs.existsSync(path) ? fs.realpathSync(path) : join(withoutLinks(dirname(path)), basename(path));
}

/** Reserves empty directories for the unfinished copy in the data directory, which from then on may clear them. */
export async function claimDirectories(dataDir: DataDir, directories: string[], signal: AbortSignal): Promise<void> {
  if (directories.length === 0) return;
  const mark = readMark(dataDir);
  if (mark?.state !== 'unfinished') throw new Error(`${dataDir.path} has lost its mark`);
  for (const path of directories) checkPlace(dataDir, path);
  const id = randomUUID();
  writeMark(dataDir, { ...mark, tablespaces: { id, directories } });
  for (const path of directories) {
    await createAsPostgres(dataDir, path, signal);
    await PinnedDirectory.open(path).closeAfter((directory) => claim(dataDir, directory, id));
  }
}

function checkPlace(dataDir: DataDir, path: string): void {
  if (`${path}/`.startsWith(`${dataDir.path}/`) || `${dataDir.path}/`.startsWith(`${path}/`)) {
    throw new PermanentError(`${FIELD}: ${path} overlaps the data directory; choose a place beside it`);
  }
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (stats && !stats.isDirectory()) throw new PermanentError(`${FIELD}: ${path} is not a directory`);
  if (stats) checkEmpty(path, fs.readdirSync(path));
}

function checkEmpty(path: string, names: string[]): void {
  if (names.every((name) => name === 'lost+found')) return;
  throw new PermanentError(
    `${FIELD}: ${path} is not empty, and may hold the only copy of another cluster's tablespace; give an empty directory`,
  );
}

/** A spec may name any path, so root does not lend it its rights. */
async function createAsPostgres(dataDir: DataDir, path: string, signal: AbortSignal): Promise<void> {
  if (fs.existsSync(path)) return;
  const launch = { program: 'mkdir', args: ['-p', '-m', '700', path], user: dataDir.owner };
  const { code, stderr } = await runProgram(launch, MKDIR_TIMEOUT_MS, signal);
  if (code !== 0) throw new PermanentError(`${FIELD}: ${stderr.trim()}; create it, and give it to Postgres's user`);
  syncDirectory(dirname(path));
}

function claim(dataDir: DataDir, directory: PinnedDirectory, id: string): void {
  if (!belongsToPostgres(directory, dataDir)) {
    throw new PermanentError(`${FIELD}: ${directory.path} does not belong to Postgres's user; chown it`);
  }
  // Checked with the claim in place, so that of two agents that want one directory at most one gets it.
  directory.withEntry(claimFile(id), (file) => {
    writeNewFile(file, '', { owner: dataDir.owner });
    try {
      checkEmpty(
        directory.path,
        directory.names().filter((name) => name !== claimFile(id)),
      );
    } catch (error) {
      fs.unlinkSync(file);
      throw error;
    }
  });
  fs.fchmodSync(directory.fd, 0o700);
  fs.fsyncSync(directory.fd);
}

/** Points the copy at its own tablespaces. The map goes, since Postgres would point it at the source's by that. */
export async function linkTablespaces(dataDir: DataDir, tablespaces: Tablespace[]): Promise<void> {
  if (tablespaces.length === 0) return;
  dataDir.createDirectory(TABLESPACE_LINKS);
  for (const { oid, location } of tablespaces) {
    dataDir.remove(`${TABLESPACE_LINKS}/${oid}`);
    dataDir.withEntry(`${TABLESPACE_LINKS}/${oid}`, (link) => fs.symlinkSync(location, link));
  }
  dataDir.remove(TABLESPACE_MAP);
  for (const path of [dataDir.file(TABLESPACE_LINKS), dataDir.path]) {
    await PinnedDirectory.open(path).closeAfter(({ fd }) => fs.fsyncSync(fd));
  }
}
