import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { planInstance } from '../../compute/instance.ts';
import { DataDir } from '../../postgres/data-dir.ts';
import { type Connstring, parseConnstring } from '../../spec/connstring.ts';
import { ClientPrograms, locateClientPrograms } from '../../storage/bootstrap/import/client-programs.ts';
import { Dump } from '../../storage/bootstrap/import/dump.ts';
import { selectPortableEntries } from '../../storage/bootstrap/import/selection.ts';
import { explain } from '../../system/errors.ts';
import type { OsUser } from '../../system/os-user.ts';
import { isProgram } from '../../system/programs.ts';
import { abortable } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { rememberSecret } from '../../telemetry/secrets.ts';
import { decrypt } from './job-spec.ts';
import { type Job, step } from './job.ts';
import { type ServerFlags, withLocalServer } from './local-server.ts';

/** Whoever restores owns everything, since the destination has neither the source's roles nor its tablespaces. */
const WITHOUT_SOURCE_SETUP = ['--no-owner', '--no-privileges', '--no-tablespaces'];

export interface ConnstringFlags {
  sourceConnectionString?: string;
  destinationConnectionString?: string;
}

export async function dumpRestore(job: Job, flags: ConnstringFlags): Promise<void> {
  const source = await connstringOf(job, 'source', flags.sourceConnectionString);
  const destination = await connstringOf(job, 'destination', flags.destinationConnectionString);
  await copy(job, prepareDump(job, undefined), source, destination);
}

export async function importToPgdata(job: Job, flags: ConnstringFlags & ServerFlags): Promise<void> {
  const { bucket, signal } = job;
  const { workingDirectory, pgBinDir, pgLibDir } = job.flags;
  if (job.spec && flags.sourceConnectionString !== undefined) {
    throw new Error('only one of spec or source_connection_string can be provided');
  }
  const source = await connstringOf(job, 'source', flags.sourceConnectionString);
  const postgres = join(pgBinDir, 'postgres');
  if (!isProgram(postgres)) throw new Error(`--pg-bin-dir: there is no postgres in ${pgBinDir}`);
  const { user, installation } = planInstance({ pgdata: workingDirectory, pgbin: postgres, runAs: undefined });
  const dump = prepareDump(job, user);
  const dataDir = new DataDir(join(workingDirectory, 'pgdata'), user);

  const server = { ...flags, installation, dataDir, environment: { LD_LIBRARY_PATH: pgLibDir } };
  await withLocalServer(server, signal, async (database) => {
    await copy(job, dump, source, database);
    if (!flags.interactive) return;
    const interrupted = job.interruption();
    log.info(`Postgres is running on localhost:${flags.pgPort}; press Ctrl-C to shut it down and go on`);
    await abortable(interrupted, signal);
  });
  if (!bucket) return;
  await step('sync dump directory to destination', () => bucket.uploadDirectory('pgdata', dataDir.path, signal));
  await job.report('pgdata', { done: true }, signal);
}

function prepareDump({ flags: { workingDirectory, pgBinDir, pgLibDir } }: Job, user: OsUser | undefined): Dump {
  const paths = locateClientPrograms((name) => [join(pgBinDir, name)].find(isProgram), `in ${pgBinDir}`);
  const directory = new DataDir(workingDirectory, user);
  directory.handOver('.');
  return new Dump(new ClientPrograms(paths, directory, { LD_LIBRARY_PATH: pgLibDir }), availableParallelism());
}

async function copy({ signal }: Job, dump: Dump, source: Connstring, destination: Connstring): Promise<void> {
  log.info('dumping the source');
  await dump.take(source, [...WITHOUT_SOURCE_SETUP, '--no-subscriptions'], signal);
  const { objects, leftOut } = await selectPortableEntries(dump.entries(signal));
  for (const label of leftOut) log.warn(`left out: ${label}`);
  log.info('restoring');
  await dump.restore(destination, objects, WITHOUT_SOURCE_SETUP, signal);
  await dump.remove();
}

/** From the spec if there is one, and else from the flag. */
async function connstringOf(job: Job, end: 'source' | 'destination', flag: string | undefined): Promise<Connstring> {
  const { spec, bucket, signal } = job;
  const ciphertext = spec?.[`${end}_connstring_ciphertext_base64`];
  let text = spec ? undefined : flag;
  if (spec && bucket && typeof ciphertext === 'string') {
    text = await step(`decrypt ${end} connection string`, () => decrypt(bucket.aws, spec, ciphertext, signal));
  }
  if (text === undefined) {
    const advice = spec ? `give ${end}_connstring_ciphertext_base64 in spec.json` : `give --${end}-connection-string`;
    throw new Error(`${end} connection string must be provided; ${advice}`);
  }
  try {
    const connstring = parseConnstring(text, { severalHosts: true });
    rememberSecret(connstring.get('password'));
    return connstring;
  } catch (error) {
    throw explain(`the ${end} connection string`, error);
  }
}
