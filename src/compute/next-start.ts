import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { totalmem } from 'node:os';
import { resolve } from 'node:path';
import { CONTROL_FILE } from '../postgres/control-file.ts';
import { postgresEnvironment } from '../postgres/environment.ts';
import { LOG_TO_STDERR } from '../postgres/log-destination.ts';
import { reasonIn, recordsIn } from '../postgres/log-records.ts';
import { restartOnlySettings } from '../postgres/settings-checks.ts';
import { formatSetting, listItems, type Setting, settingValue } from '../spec/conf-text.ts';
import type { Problem } from '../spec/problems.ts';
import { messageOf } from '../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../system/files.ts';
import { PinnedDirectory } from '../system/pinned-directory.ts';
import { runProgram, withSupplementaryGroups } from '../system/programs.ts';
import { readIncluded, tlsFiles } from './config-files.ts';
import { compareSettings, type Configuration, MAIN_FILE, preloadedLibraries } from './configuration.ts';
import type { Instance } from './instance.ts';
import type { Server } from './server.ts';

const REHEARSAL = `rehearsal${TEMPORARY_SUFFIX}`;
const REHEARSAL_TIMEOUT_MS = 30_000;
/** From then on `postgres -C shared_memory_size` goes through most of a start, and creates nothing. */
const REHEARSAL_SINCE = 15;
const IN_USE = `
  SELECT (SELECT count(*)::int FROM pg_replication_slots) AS slots,
         (SELECT count(*)::int FROM pg_replication_slots WHERE slot_type = 'logical') AS "logicalSlots",
         (SELECT count(*)::int FROM pg_prepared_xacts) AS prepared`;

/** Why Postgres would not start with this configuration, though it can be loaded now. */
export async function warningsForNextStart(
  server: Server,
  next: Configuration,
  signal: AbortSignal,
): Promise<Problem[]> {
  const { dataDir, configuration, instance } = server;
  const included = readIncluded(dataDir, next);
  const settings = [...included.settings, ...included.autoSettings];
  const changed = compareSettings(server.loadedFiles.atStart, settings).map(({ name }) => name);
  // Neon's library is not to be loaded a second time beside its running server.
  if (changed.length === 0 || !configuration.lastStart || server.mode.hasRemotePages) return [];
  const restartOnly = await server.admin.observe(signal, restartOnlySettings);
  const suspects = changed.filter((name) => restartOnly.has(name) || name.startsWith('ssl'));
  if (suspects.length === 0) return [];

  const reasons = [
    ...(server.admin.majorVersion >= REHEARSAL_SINCE
      ? await rehearse(server, settings, signal)
      : await missingFiles(instance, settings)),
    ...(await closedAddresses(settings, suspects)),
    ...(await tooLittleRoom(server, settings, signal)),
  ];
  return reasons.map((reason) => ({
    path: 'cluster.settings',
    message: `Postgres would not start again after this change to ${suspects.join(', ')}: ${reason}`,
  }));
}

/** In a directory of its own, since the running server has the real one locked. */
async function rehearse({ dataDir, instance }: Server, settings: Setting[], signal: AbortSignal): Promise<string[]> {
  try {
    dataDir.createDirectory(`${REHEARSAL}/global`);
    for (const name of ['PG_VERSION', CONTROL_FILE])
      dataDir.write(`${REHEARSAL}/${name}`, dataDir.readBytes(name) ?? '');
    dataDir.write(
      `${REHEARSAL}/${MAIN_FILE}`,
      [...settings, ...tlsFiles(dataDir, settings)].map(formatSetting).join('\n'),
    );
    const path = dataDir.file(REHEARSAL);
    const args = ['-C', 'shared_memory_size', '-D', path, '-c', `data_directory=${path}`, ...LOG_TO_STDERR];
    const launch = { program: instance.installation.postgres, args, user: dataDir.owner, env: postgresEnvironment() };
    const { code, stdout, stderr } = await runProgram(withSupplementaryGroups(launch), REHEARSAL_TIMEOUT_MS, signal);
    if (code !== 0)
      return [
        recordsIn(stderr)
          .filter(({ severity }) => severity !== 'LOG')
          .map(reasonIn)
          .join('; '),
      ];
    const memoryMb = Math.floor(totalmem() / 2 ** 20);
    return Number(stdout) > memoryMb
      ? [`it needs ${Number(stdout)} MB of shared memory, and the machine has ${memoryMb} MB`]
      : [];
  } finally {
    await PinnedDirectory.open(dataDir.path).closeAfter((top) => top.removeTree(REHEARSAL));
  }
}

async function missingFiles({ dataDir, installation }: Instance, settings: Setting[]): Promise<string[]> {
  const directory = await installation.libraryDirectory();
  const libraries = preloadedLibraries(settings).map((name) =>
    resolve(directory, `${name.replace(/^\$libdir\/|\.so$/g, '')}.so`),
  );
  const paths = [...libraries, ...tlsFiles(dataDir, settings).map(({ value }) => value)];
  return paths.filter((path) => !existsSync(path)).map((path) => `${path} does not exist`);
}

async function closedAddresses(settings: Setting[], changed: string[]): Promise<string[]> {
  const directories = listItems(settingValue(settings, 'unix_socket_directories')).filter(
    (path) => !path.startsWith('@'),
  );
  const reasons = directories
    .filter((path) => !existsSync(path))
    .map((path) => `the socket directory ${path} does not exist`);
  if (!changed.includes('port') && !changed.includes('listen_addresses')) return reasons;
  // The running server has the port that it was started with.
  const port = changed.includes('port') ? Number(settingValue(settings, 'port') ?? 5432) : 0;
  const hosts = listItems(settingValue(settings, 'listen_addresses') ?? 'localhost');
  const failures: string[] = [];
  for (const host of hosts) {
    const probe = createServer();
    await once(probe.listen({ port, ...(host !== '*' && { host }) }), 'listening').catch((error: unknown) =>
      failures.push(messageOf(error)),
    );
    await once(probe.close(), 'close');
  }
  // Postgres is content with one address.
  return failures.length === hosts.length ? [...reasons, ...failures] : reasons;
}

async function tooLittleRoom({ admin }: Server, settings: Setting[], signal: AbortSignal): Promise<string[]> {
  const { slots, logicalSlots, prepared } = await admin.observe(signal, (session) =>
    session.one<Record<'slots' | 'logicalSlots' | 'prepared', number>>(IN_USE),
  );
  const level = settingValue(settings, 'wal_level')?.toLowerCase() ?? 'replica';
  return [
    slots > Number(settingValue(settings, 'max_replication_slots') ?? 10) && `there are ${slots} replication slots`,
    (level === 'minimal' ? slots > 0 : level !== 'logical' && logicalSlots > 0) &&
      `a replication slot needs a higher wal_level than ${level}`,
    prepared > Number(settingValue(settings, 'max_prepared_transactions') ?? 0) &&
      `there are ${prepared} prepared transactions`,
  ].filter((reason) => reason !== false);
}
