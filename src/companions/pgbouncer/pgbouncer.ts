import { readFileSync } from 'node:fs';
import { type AdminAddress, Session } from '../../postgres/session.ts';
import type { ComputeConfig } from '../../spec/spec.ts';
import { explain, messageOf, PermanentError } from '../../system/errors.ts';
import { rewriteForeignFile } from '../../system/foreign-files.ts';
import { processInPidFile } from '../../system/pid-files.ts';
import { describeProcess, signalProcess } from '../../system/processes.ts';
import { until, withDeadline } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { rememberSecret } from '../../telemetry/secrets.ts';
import { type Companion, type CompanionHost, type StopReason, tlsFilesOf } from '../companion.ts';
import type { CompanionOptions } from '../options.ts';
import { type Changes, mergeIntoIni, withoutRefused } from './ini.ts';

const CONSOLE_TIMEOUT_MS = 10_000;
const STOP_PATIENCE_MS = 1000;

/** The connection pooler. The agent configures and stops it; something else starts it. */
export class Pgbouncer implements Companion {
  readonly usesCertificate = true;
  readonly servesClients = true;
  readonly #options: CompanionOptions;
  #isOursToStop: boolean;
  #hasSetTls = false;

  constructor({ options }: CompanionHost) {
    this.#options = options;
    this.#isOursToStop = options.autoscaling;
    rememberSecret(process.env.PGBOUNCER_PASSWORD);
  }

  async apply(config: ComputeConfig, signal: AbortSignal): Promise<void> {
    const { pgbouncerSettings } = config.spec;
    if (!pgbouncerSettings) return;
    this.#isOursToStop = true;
    const changes = this.#withTls(config, pgbouncerSettings);

    let isVetted = false;
    const reload = async (session: Session): Promise<string[]> => {
      const refused = await refusedNames(session, changes);
      isVetted = true;
      this.#edit(changes, refused);
      await session.query('RELOAD');
      return refused;
    };
    const refused = await this.#atConsole(signal, reload).catch((error: unknown) => {
      // It may be waiting for these very settings in order to start.
      if (!isVetted && !signal.aborted) this.#edit(changes, []);
      throw error;
    });
    log.info('reloaded pgbouncer');
    if (refused.length > 0) {
      throw new PermanentError(
        `pgbouncer_settings: left out ${refused.join(', ')}: pgbouncer refuses the name or the value`,
      );
    }
  }

  /** From version 1.23 SIGTERM waits for clients to leave, and there is no Postgres left for them. */
  async stop(reason: StopReason): Promise<void> {
    if (!this.#isOursToStop || reason !== 'terminated' || this.#options.dev) return;
    const pid = processInPidFile(this.#options.pgbouncer.pidFile, 'pgbouncer');
    if (pid === undefined) return;
    process.kill(pid, 'SIGTERM');
    await withDeadline('stopping pgbouncer', STOP_PATIENCE_MS, undefined, (signal) =>
      until(() => !describeProcess(pid), signal),
    ).catch(() => signalProcess(pid, 'SIGKILL'));
  }

  /** TLS outranks the spec's settings. Once it is turned off, the lines that it added go. */
  #withTls(config: ComputeConfig, settings: Changes): Changes {
    const files = tlsFilesOf(config);
    const tls = Object.entries({
      client_tls_cert_file: files?.certPath,
      client_tls_key_file: files?.keyPath,
      client_tls_sslmode: files && 'allow',
    });
    this.#hasSetTls ||= files !== undefined;
    if (files) return new Map([...settings, ...tls]);
    return this.#hasSetTls ? new Map([...tls, ...settings]) : settings;
  }

  #edit(changes: Changes, refused: string[]): void {
    const { ini } = this.#options.pgbouncer;
    if ([...changes.values()].some((value) => value && /[\r\n]/.test(value))) {
      throw new PermanentError(`a value for ${ini} has a line break; rename the TLS files`);
    }
    try {
      const before = readFileSync(ini, 'utf8');
      const after = mergeIntoIni(before, withoutRefused(before, changes, refused));
      if (after !== before) rewriteForeignFile(ini, after);
    } catch (error) {
      throw explain(`cannot update ${ini} (--pgbouncer-ini)`, error);
    }
  }

  async #atConsole<T>(parent: AbortSignal, work: (session: Session) => Promise<T>): Promise<T> {
    const address = this.#consoleAddress();
    const options = { address, database: 'pgbouncer', applicationName: 'compute_ctl', settings: {} };
    try {
      return await withDeadline('the reload', CONSOLE_TIMEOUT_MS, parent, async (signal) => {
        const session = await Session.open(options, signal);
        return session.during(signal, () => work(session)).finally(() => session.close());
      });
    } catch (error) {
      const login = this.#options.autoscaling ? address.user : `${address.user} with PGBOUNCER_PASSWORD`;
      throw explain(`cannot reload through the console at ${address.host}:${address.port}, as ${login}`, error);
    }
  }

  /** On its socket, pgbouncer lets in a user of that name who has its own uid. */
  #consoleAddress(): AdminAddress {
    const { port, socketDirectory } = this.#options.pgbouncer;
    return this.#options.autoscaling
      ? { host: socketDirectory, port, user: 'pgbouncer', password: '' }
      : { host: 'localhost', port, user: 'postgres', password: process.env.PGBOUNCER_PASSWORD ?? '' };
  }
}

/**
 * With one bad line in its file, pgbouncer reports a good reload, resets the settings after it to their defaults, and
 * would not start again. So each is tried with SET first, where SET can take it on its own.
 */
async function refusedNames(session: Session, changes: Changes): Promise<string[]> {
  const rows = await session.query<{ key: string; changeable: string }>('SHOW CONFIG');
  const known = new Map(rows.map(({ key, changeable }) => [key, changeable === 'yes']));
  const refused: string[] = [];
  for (const [key, value] of changes) {
    if (!known.has(key)) refused.push(key);
    if (!known.get(key) || !value || key.includes('_tls_')) continue;
    await session.query(`SET ${key} = '${value.replaceAll("'", "''")}'`).catch((error: unknown) => {
      if (messageOf(error).includes('SET failed')) refused.push(key);
    });
  }
  return refused;
}
