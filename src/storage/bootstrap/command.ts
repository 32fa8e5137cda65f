import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { lstat, opendir } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import type { DataDir } from '../../postgres/data-dir.ts';
import { postgresEnvironment } from '../../postgres/environment.ts';
import { syncCluster } from '../../postgres/sync-cluster.ts';
import { shown } from '../../spec/problems.ts';
import type { Spec } from '../../spec/spec.ts';
import type { CommandStorageSpec } from '../../spec/storage-spec.ts';
import { explain } from '../../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../../system/files.ts';
import { homeOf } from '../../system/os-user.ts';
import { PinnedDirectory } from '../../system/pinned-directory.ts';
import { findProgram, isProgram } from '../../system/programs.ts';
import { runTethered } from '../../system/tethered-programs.ts';
import { settlesWithin } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { emptyDirectory } from '../directory.ts';
import { checkBackup, isLeftOut } from './backup-contents.ts';
import type { BaseBackup } from './first-copy.ts';
import { MANIFEST_FILE, parseManifest } from './manifest/manifest.ts';
import { verifyDirectory } from './manifest/verifier.ts';
import { moveUpFromStage } from './stage.ts';
import {
  claimDirectories,
  linkTablespaces,
  readTablespaceMap,
  relocate,
  type Tablespace,
  TABLESPACE_LINKS,
  withoutLinks,
} from './tablespaces.ts';

const FIELD = 'storage.command';
const ACTIVITY = { doing: `running ${FIELD}`, done: `ran ${FIELD}` };
const MEASURE_EVERY_MS = 1000;
/** A backup tool may think for a long while, as over a large manifest, before it writes or says anything. */
const PATIENCE_FACTOR = 10;
const LINES_IN_A_REASON = 4;

/** A base backup that a program of the user's restores, such as `pgbackrest restore`. */
export async function restoreByCommand(
  context: StorageContext,
  spec: Spec,
  storage: CommandStorageSpec,
  signal: AbortSignal,
): Promise<BaseBackup> {
  const { dataDir, installation, metrics } = context;
  const [name = ''] = storage.command;
  const program = name.includes('/') ? resolve(name) : (installation.program(name) ?? findProgram(name));
  if (!program || !isProgram(program)) throw new Error(`${FIELD}: ${shown(name)} is not a program that can be run`);
  const places = [...(storage.tablespaceMapping?.values() ?? [])].map(withoutLinks);
  // A new name each time, so that a program that is still dying cannot write into the next attempt.
  const stage = `restore-${randomBytes(4).toString('hex')}${TEMPORARY_SUFFIX}`;

  await metrics.phase('basebackup_ms', async () => {
    await emptyDirectory(dataDir, 'command');
    await claimDirectories(dataDir, places, signal);
    dataDir.createDirectory(stage);
    await runUntilStalled(context, program, storage.command.slice(1), [dataDir.file(stage), ...places], signal);
    const manifest = dataDir.readBytes(`${stage}/${MANIFEST_FILE}`);
    await moveUpFromStage(dataDir, stage, isLeftOut);
    await emptyReplicationSlots(dataDir);
    try {
      checkBackup(dataDir, spec, await installation.majorVersion(), 'give storage.restore_command');
      await linkTablespaces(dataDir, restoredTablespaces(dataDir, storage, places));
      if (manifest) await verifyDirectory(dataDir, parseManifest(manifest), signal);
    } catch (error) {
      throw explain(`cannot use what ${FIELD} has restored`, error);
    }
    // Not every backup tool waits for the disk.
    await syncCluster(installation, dataDir, signal);
  });
  return { kind: 'base backup', releaseWal: () => undefined };
}

/** `directories` are those that the program fills, the one for the data first. */
async function runUntilStalled(
  { dataDir, options, progress }: StorageContext,
  program: string,
  args: string[],
  directories: string[],
  signal: AbortSignal,
): Promise<void> {
  const [pgdata = ''] = directories;
  const env = postgresEnvironment({ PGDATA: pgdata, ...(dataDir.owner && { HOME: homeOf(dataDir.owner) }) });
  const launch = { program, args: args.map((arg) => arg.replaceAll('{pgdata}', pgdata)), user: dataDir.owner, env };
  const patienceMs = options.initTimeoutMs * PATIENCE_FACTOR;
  const stalled = new AbortController();
  const lastLines: string[] = [];
  let [bytes, lastSignOfLife] = [0, performance.now()];
  const onLine = (line: string): void => {
    lastSignOfLife = performance.now();
    log.info({ source: basename(program) }, line);
    if (line.trim() && lastLines.push(line.trim().slice(0, 500)) > LINES_IN_A_REASON) lastLines.shift();
  };

  progress.begin(undefined, ACTIVITY);
  const exit = runTethered(launch, onLine, AbortSignal.any([signal, stalled.signal]));
  for (let isOver = false; !isOver;) {
    isOver = await settlesWithin(MEASURE_EVERY_MS, exit);
    const grownBy = Math.max(0, (await bytesIn(directories)) - bytes);
    bytes += grownBy;
    progress.advance(grownBy);
    if (grownBy > 0) lastSignOfLife = performance.now();
    if (performance.now() - lastSignOfLife < patienceMs) continue;
    stalled.abort(new Error(`${FIELD} has written and said nothing for ${patienceMs / 1000} s (--pg-init-timeout)`));
  }
  const { code, killer } = await exit;
  const outcome = killer ? `was killed by ${killer}` : `exited with code ${code ?? 1}`;
  if (code !== 0) throw new Error(`${FIELD} ${outcome}: ${lastLines.join('; ') || 'it said nothing'}`);
  progress.finish();
}

/** Files come and go while this looks, so the figure is rough. */
async function bytesIn(paths: string[]): Promise<number> {
  let bytes = 0;
  for (const path of paths) {
    try {
      const stats = await lstat(path);
      if (!stats.isDirectory()) bytes += stats.size;
      else for await (const { name } of await opendir(path)) bytes += await bytesIn([join(path, name)]);
    } catch {
      continue;
    }
  }
  return bytes;
}

/** The source's slots would hold this copy's WAL for ever. */
async function emptyReplicationSlots(dataDir: DataDir): Promise<void> {
  await PinnedDirectory.open(dataDir.path).closeAfter((top) => top.removeTree('pg_replslot'));
  dataDir.createDirectory('pg_replslot');
}

/** A link to a place that the spec has not given may lead to the source's own files. */
function restoredTablespaces(dataDir: DataDir, storage: CommandStorageSpec, places: string[]): Tablespace[] {
  const entries = dataDir.has(TABLESPACE_LINKS)
    ? readdirSync(dataDir.file(TABLESPACE_LINKS), { withFileTypes: true })
    : [];
  const linked = entries
    .filter((entry) => entry.isSymbolicLink())
    .map(({ name }) => ({ oid: name, location: withoutLinks(dataDir.file(`${TABLESPACE_LINKS}/${name}`)) }));
  const stray = linked.find(({ location }) => !places.includes(location));
  if (stray)
    throw new Error(`it has a tablespace in ${stray.location}, which storage.tablespace_mapping does not give`);
  const listedOnly = readTablespaceMap(dataDir).filter(({ oid }) => !linked.some((link) => link.oid === oid));
  return [...linked, ...relocate(listedOnly, storage.tablespaceMapping)];
}
