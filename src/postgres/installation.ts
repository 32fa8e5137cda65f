import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { closedAncestor } from '../system/files.ts';
import type { OsUser } from '../system/os-user.ts';
import { findProgram, isProgram, runProgram } from '../system/programs.ts';
import { findEmbeddedPostgres } from './embedded.ts';

const DEBIAN_ROOT = '/usr/lib/postgresql';
const QUESTION_TIMEOUT_MS = 10_000;

/** One set of Postgres programs, with their shared files. */
export class Installation {
  readonly postgres: string;
  /** Where `postgres` is, and where it leads if it is a link. */
  readonly #binDirectories: string[];
  #majorVersion: number | undefined;

  constructor(postgres: string) {
    this.postgres = postgres;
    this.#binDirectories = [dirname(postgres), dirname(realpathSync(postgres))];
  }

  /** A sibling program. Only `initdb` and `pg_ctl` can be counted on. */
  program(name: string): string | undefined {
    return this.#binDirectories.map((directory) => join(directory, name)).find(isProgram);
  }

  async majorVersion(): Promise<number> {
    if (this.#majorVersion === undefined) {
      const { stdout, stderr } = await runProgram({ program: this.postgres, args: ['--version'] }, QUESTION_TIMEOUT_MS);
      const major = /\(PostgreSQL\) (\d+)/.exec(stdout)?.[1];
      if (major === undefined)
        throw new Error(`${this.postgres} does not say its version: ${(stderr || stdout).trim()}`);
      this.#majorVersion = Number(major);
    }
    return this.#majorVersion;
  }

  /** Holds the control files. */
  async extensionDirectory(): Promise<string> {
    const layouts = (bin: string): string[] => [
      '../share/postgresql',
      '../share',
      `../../../../share/postgresql/${basename(dirname(bin))}`,
    ];
    return join(await this.#directory('--sharedir', layouts, 'extension'), 'extension');
  }

  /** Holds the loadable modules: Postgres's `$libdir`. */
  libraryDirectory(): Promise<string> {
    return this.#directory('--pkglibdir', () => ['../lib/postgresql', '../lib'], 'plpgsql.so');
  }

  async isNeonBuild(): Promise<boolean> {
    const directory = await this.extensionDirectory().catch(() => undefined);
    return directory !== undefined && existsSync(join(directory, 'neon.control'));
  }

  /** The usual layouts first, since `pg_config` costs a process and is often not installed. */
  async #directory(flag: string, layouts: (bin: string) => string[], landmark: string): Promise<string> {
    const usual = this.#binDirectories.flatMap((bin) => layouts(bin).map((layout) => resolve(bin, layout)));
    const found = usual.find((directory) => existsSync(join(directory, landmark)));
    if (found) return found;
    const program = this.program('pg_config');
    if (!program) throw new Error(`cannot find the files of ${this.postgres}: there is no pg_config beside it`);
    return (await runProgram({ program, args: [flag] }, QUESTION_TIMEOUT_MS)).stdout.trim();
  }
}

export interface InstallationWish {
  pgbin: string | undefined;
  /** Who will run it, if not the agent's own user. */
  user: OsUser | undefined;
  /** The version of the data already there, to choose among several. */
  dataVersion: number | undefined;
}

export function locateInstallation({ pgbin, user, dataVersion }: InstallationWish): Installation {
  const postgres = pgbin === undefined ? findAnyPostgres(user, dataVersion) : findNamedPostgres(pgbin);
  const closed = user && closedAncestor(realpathSync(postgres), user);
  if (closed) {
    throw new Error(
      `Postgres runs as ${user.name}, who cannot enter ${closed} to reach ${postgres}; move it, or use --run-as`,
    );
  }
  return new Installation(postgres);
}

function findNamedPostgres(pgbin: string): string {
  const path = pgbin.includes('/') ? resolve(pgbin) : findProgram(pgbin);
  if (path === undefined || !isProgram(path)) throw new Error(`--pgbin: ${pgbin} is not a program that can be run`);
  return path;
}

function findAnyPostgres(user: OsUser | undefined, dataVersion: number | undefined): string {
  const onPath = findProgram('postgres');
  const debianVersions = existsSync(DEBIAN_ROOT) ? readdirSync(DEBIAN_ROOT).sort((a, b) => Number(b) - Number(a)) : [];
  const installed = [onPath, ...debianVersions.map((version) => join(DEBIAN_ROOT, version, 'bin/postgres'))].filter(
    (path): path is string => path !== undefined && isProgram(path),
  );
  const suits = (path: string): boolean => {
    const version = Number(/\/postgresql\/(\d+)\/bin\//.exec(realpathSync(path))?.[1] ?? NaN);
    return Number.isNaN(version) || (dataVersion === undefined ? version >= 14 : version === dataVersion);
  };
  const found = installed.find(suits) ?? findEmbeddedPostgres(user) ?? installed[0];
  if (found) return found;
  throw new Error(
    'found no Postgres on PATH, in /usr/lib/postgresql or in the embedded package; install one, or give --pgbin',
  );
}
