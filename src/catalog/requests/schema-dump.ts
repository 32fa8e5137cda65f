import { PassThrough, type Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { type Admin, LOCK_TIMEOUT_SECONDS } from '../../postgres/admin.ts';
import { postgresEnvironment } from '../../postgres/environment.ts';
import { startupOptions } from '../../postgres/session.ts';
import { explain } from '../../system/errors.ts';
import { signalProcess } from '../../system/processes.ts';
import { type Launch, spawnProgram } from '../../system/programs.ts';
import { Semaphore } from '../../system/semaphore.ts';
import { onAbort, withDeadline } from '../../system/time.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import { requireDatabase } from './request-session.ts';

const DUMP_TIMEOUT_MS = 600_000;
const MOST_ERROR_CHARACTERS = 4000;

/** Each dump takes a connection that a client may need. */
const turns = new Semaphore(4);

/**
 * Streams `pg_dump --schema-only`. It resolves with the first output, so an early failure is an error and not an empty
 * dump; a later one breaks the stream. The program is killed when the signal aborts or the stream is destroyed.
 */
export function dumpSchema(admin: Admin, pgDump: string, database: string, signal: AbortSignal): Promise<Readable> {
  return new Promise((resolve, reject) => {
    const dumpInTurn = (limit: AbortSignal): Promise<void> =>
      turns.run(limit, async () => {
        const dump = await beginDump(admin, pgDump, database, limit);
        resolve(dump);
        await finished(dump);
      });
    withDeadline('pg_dump', DUMP_TIMEOUT_MS, signal, dumpInTurn).catch(reject);
  });
}

async function beginDump(admin: Admin, pgDump: string, database: string, signal: AbortSignal): Promise<Readable> {
  await requireDatabase(admin, database, signal);
  // pg_dump does not tell its backend's pid, so the activity monitor knows it by a name that no client can guess.
  // The global `crypto` loads on first use; importing node:crypto would slow every start.
  const applicationName = `compute_ctl:database_schema:${crypto.randomUUID()}`.slice(0, 63);
  const leave = admin.agentSessions.begin(database, applicationName);
  const child = spawnProgram(launch(admin, pgDump, database, applicationName));
  const dump = new PassThrough();
  let isRunning = true;
  let errors = '';

  const started = new Promise((resolve, reject) => dump.once('readable', resolve).on('error', reject));
  const release = onAbort(signal, () => dump.destroy(signal.reason as Error));
  dump.once('close', () => {
    release();
    if (isRunning && child.pid) signalProcess(-child.pid, 'SIGKILL');
    child.stdout.destroy();
  });
  child.stdout.pipe(dump, { end: false });
  child.stderr
    .setEncoding('utf8')
    .on('data', (text: string) => (errors = (errors + text).slice(0, MOST_ERROR_CHARACTERS)));
  child.once('error', (error) => dump.destroy(explain(`cannot run ${pgDump}`, error)));
  child.once('close', (code) => {
    isRunning = false;
    leave(true);
    if (code === 0) dump.end();
    else dump.destroy(new Error(`pg_dump failed: ${maskSecrets(errors.trim())}`));
  });
  await started;
  return dump;
}

/** The name goes in the environment: as an argument, one with `=` or a URL's prefix would be a connection string. */
function launch({ address, settings }: Admin, program: string, database: string, applicationName: string): Launch {
  const inherited = Object.entries(postgresEnvironment()).filter(([name]) => !name.startsWith('PG'));
  return {
    program,
    args: ['--schema-only', '--no-password', `--lock-wait-timeout=${LOCK_TIMEOUT_SECONDS}s`],
    env: {
      ...Object.fromEntries(inherited),
      PGHOST: address.host,
      PGPORT: String(address.port),
      PGUSER: address.user,
      PGPASSWORD: address.password,
      PGDATABASE: database,
      PGAPPNAME: applicationName,
      PGCLIENTENCODING: 'UTF8',
      PGCONNECT_TIMEOUT: '10',
      PGOPTIONS: startupOptions(settings),
    },
  };
}
