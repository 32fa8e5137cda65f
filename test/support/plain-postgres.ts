import { execFileSync } from 'node:child_process';
import { appendFileSync, chownSync, existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { formatSetting, settingsOf } from '../../src/spec/conf-text.ts';
import { freePort, postgresUser, scratchDirectory, testPostgres } from './machine.ts';
import { waitUntil } from './wait.ts';

/** Runs one of Postgres's programs, or any other, as Postgres's user. */
export function runAsPostgres(program: string, args: string[], env = {}) {
  const options = {
    uid: postgresUser?.uid,
    gid: postgresUser?.gid,
    cwd: '/',
    encoding: 'utf8',
    stdio: 'pipe',
  } as const;
  return execFileSync(testPostgres.program(program) ?? program, args, {
    ...options,
    env: { PATH: process.env.PATH, ...env },
  });
}

/** An empty directory that belongs to Postgres's user. */
export function postgresDirectory() {
  const path = scratchDirectory();
  if (postgresUser) chownSync(path, postgresUser.uid, postgresUser.gid);
  return path;
}

/** A Postgres that no agent runs, with the superuser `postgres` and no passwords. */
export class PlainPostgres {
  readonly home = postgresDirectory();
  readonly dataDir = join(this.home, 'data');
  port = 0;

  static async create({ initdb = [], settings = {} } = {}) {
    const server = new PlainPostgres();
    server.port = await freePort();
    runAsPostgres('initdb', [
      '-N',
      '-A',
      'trust',
      '-U',
      'postgres',
      '-E',
      'UTF8',
      '--locale=C.UTF-8',
      '-D',
      server.dataDir,
      ...initdb,
    ]);
    server.set({
      listen_addresses: '127.0.0.1',
      port: server.port,
      unix_socket_directories: server.home,
      fsync: 'off',
      ...settings,
    });
    return server.start();
  }

  get connstring() {
    return `host=127.0.0.1 port=${this.port} user=postgres`;
  }

  set(settings: object) {
    appendFileSync(join(this.dataDir, 'postgresql.conf'), `${settingsOf(settings).map(formatSetting).join('\n')}\n`);
  }

  start(...options: string[]) {
    runAsPostgres('pg_ctl', [
      '-w',
      '-D',
      this.dataDir,
      '-l',
      join(this.home, 'log'),
      'start',
      ...options.flatMap((option) => ['-o', option]),
    ]);
    return this;
  }

  stop(mode = 'fast') {
    if (existsSync(join(this.dataDir, 'postmaster.pid')))
      runAsPostgres('pg_ctl', ['-w', '-D', this.dataDir, '-m', mode, 'stop']);
  }

  dispose() {
    this.stop('immediate');
    rmSync(this.home, { recursive: true, force: true, maxRetries: 3 });
  }

  /** Rows of the last statement. */
  async sql(text: string, { database = 'postgres', user = 'postgres' } = {}) {
    const client = new pg.Client({ host: '127.0.0.1', port: this.port, user, database });
    await client.connect();
    try {
      return [await client.query(text)].flat().at(-1).rows;
    } finally {
      await client.end();
    }
  }

  async value(expression: string) {
    return (await this.sql(`SELECT (${expression}) AS value`))[0].value;
  }

  /** A directory with what `pg_basebackup -Ft` writes. */
  backUp(...flags: string[]) {
    const directory = postgresDirectory();
    runAsPostgres('pg_basebackup', [
      '-d',
      this.connstring,
      '-D',
      directory,
      '-Ft',
      '-c',
      'fast',
      '--no-sync',
      ...flags,
    ]);
    return directory;
  }
}

/** A directory that servers archive their WAL to. */
export function walArchive() {
  const directory = postgresDirectory();
  return {
    directory,
    settings: {
      archive_mode: 'on',
      archive_command: `cp %p ${directory}/%f.part && mv ${directory}/%f.part ${directory}/%f`,
    },
    restoreCommand: `cp ${directory}/%f %p`,
    /** Resolves once all that the server has written is archived. */
    async flush(server: { sql(text: string): Promise<object[]> }) {
      const [{ segment }] = await server.sql('SELECT pg_walfile_name(pg_switch_wal() - 1) AS segment');
      await waitUntil('the WAL is archived', () => existsSync(join(directory, segment)));
    },
  };
}
