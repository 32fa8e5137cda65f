import type { DataDir } from '../../../postgres/data-dir.ts';
import { postgresEnvironment } from '../../../postgres/environment.ts';
import { type Connstring, formatConnstring } from '../../../spec/connstring.ts';
import { runTethered } from '../../../system/tethered-programs.ts';
import { log } from '../../../telemetry/log.ts';
import { maskSecrets } from '../../../telemetry/secrets.ts';

const PROGRAMS = ['pg_dump', 'pg_restore'] as const;
const COMPLAINTS_KEPT = 4;
const LONGEST_COMPLAINT = 500;
const DEFAULT_CONNECT_TIMEOUT = ['connect_timeout', '30'] as const;
/** libpq has no variable for these, so they go through a service file. */
const SECRETS_WITHOUT_VARIABLE = ['sslpassword', 'oauth_client_secret', 'scram_client_key', 'scram_server_key'];
const SERVICE_FILE = 'pg_service.conf';

type ClientProgram = (typeof PROGRAMS)[number];

export class ClientProgramError extends Error {
  readonly program: ClientProgram;

  constructor(program: ClientProgram, reason: string) {
    super(`${program} failed: ${maskSecrets(reason)}`);
    this.program = program;
  }
}

export type ClientProgramPaths = Record<ClientProgram, string>;

/** Throws unless `find` knows all that an import runs. `place` completes "… not found". */
export function locateClientPrograms(find: (name: string) => string | undefined, place: string): ClientProgramPaths {
  const [dump, restore] = PROGRAMS.map((name) => find(name));
  if (dump && restore) return { pg_dump: dump, pg_restore: restore };
  const missing = PROGRAMS.filter((name) => !find(name)).join(' and ');
  throw new Error(
    `an import needs ${missing}, not found ${place}; ` +
      "install Postgres's client programs, or use an installation that has them",
  );
}

/** `pg_dump` and `pg_restore`, at work in one directory and as its owner. */
export class ClientPrograms {
  readonly directory: DataDir;
  readonly #paths: ClientProgramPaths;
  readonly #environment: NodeJS.ProcessEnv;

  constructor(paths: ClientProgramPaths, directory: DataDir, additions: Record<string, string> = {}) {
    this.directory = directory;
    this.#paths = paths;
    // Only the connection string may say where to connect, and how.
    const inherited = Object.entries(postgresEnvironment()).filter(([name]) => !name.startsWith('PG'));
    // libpq gives up on TLS if it may not look into $HOME for certificates.
    this.#environment = { ...Object.fromEntries(inherited), ...(directory.owner && { HOME: undefined }), ...additions };
  }

  /** Resolves or fails only once the program and its workers have ended. */
  async run(name: ClientProgram, args: string[], server: Connstring | undefined, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const connection = server && this.#connectTo(server);
    const launch = {
      program: this.#paths[name],
      args: [...(connection?.args ?? []), ...args],
      user: this.directory.owner,
      env: { ...this.#environment, ...connection?.environment },
      cwd: this.directory.path,
    };
    const complaints: string[] = [];
    const onLine = (line: string): void => {
      log[/^\S+ (error|warning):/.test(line) ? 'warn' : 'debug']({ source: name }, line);
      const isFailure = complaints.length > 0 || !/^\S+ (warning|detail|hint):/.test(line);
      if (isFailure && line && complaints.length < COMPLAINTS_KEPT) {
        complaints.push(line.replace(`${name}: `, '').replace('error: ', '').trim().slice(0, LONGEST_COMPLAINT));
      }
    };
    try {
      const { code, killer } = await runTethered(launch, onLine, signal);
      if (code === 0) return;
      throw new ClientProgramError(name, killer ? `it was killed by ${killer}` : complaints.join('; '));
    } finally {
      this.directory.remove(SERVICE_FILE);
    }
  }

  /** Anyone on the machine can read a process's arguments, so secrets go another way. */
  #connectTo(server: Connstring): { args: string[]; environment: NodeJS.ProcessEnv } {
    const parameters = [...new Map([DEFAULT_CONNECT_TIMEOUT, ...server])].filter(([key]) => key !== 'password');
    const secrets = parameters.filter(([key]) => SECRETS_WITHOUT_VARIABLE.includes(key));
    const environment: NodeJS.ProcessEnv = { PGPASSWORD: server.get('password') };
    if (secrets.length > 0) {
      if (secrets.some(([, value]) => /[\r\n]/.test(value)))
        throw new Error('a secret in the connstring has two lines');
      this.directory.write(SERVICE_FILE, ['[import]', ...secrets.map((pair) => pair.join('=')), ''].join('\n'));
      Object.assign(environment, { PGSERVICE: 'import', PGSERVICEFILE: this.directory.file(SERVICE_FILE) });
    }
    const open = formatConnstring(parameters.filter((parameter) => !secrets.includes(parameter)));
    return { args: ['--no-password', `--dbname=${open}`], environment };
  }
}
