import { execFileSync } from 'node:child_process';
import { chownSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { WireConnection, type WireOptions } from '../../src/storage/wire/connection.ts';
import { PermanentError } from '../../src/system/errors.ts';
import { findProgram } from '../../src/system/programs.ts';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { postgresUser, scratchDirectory } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';

const PASSWORD = 'pässwörd with spaces';
const RULES = [
  'host all clear all password',
  'host all scram all scram-sha-256',
  'hostssl all certified all cert',
  'hostssl all plain_only all reject',
  'hostnossl all tls_only all reject',
];

describe.runIf(available('openssl', findProgram('openssl') !== undefined))('with a real Postgres', () => {
  let directory: string;
  let agent: Agent;
  const file = (name: string) => join(directory, name);

  function selfSign(name: string) {
    const request = ['req', '-x509', '-nodes', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1'];
    const files = ['-keyout', file(`${name}.key`), '-out', file(`${name}.crt`)];
    execFileSync('openssl', [...request, '-subj', `/CN=${name}`, ...files], { stdio: 'ignore' });
    if (postgresUser)
      for (const path of [directory, files[1]!, files[3]!]) chownSync(path, postgresUser.uid, postgresUser.gid);
  }

  beforeAll(async () => {
    directory = scratchDirectory();
    for (const name of ['localhost', 'certified']) selfSign(name);
    const tls = {
      ssl_cert_file: file('localhost.crt'),
      ssl_key_file: file('localhost.key'),
      ssl_ca_file: file('certified.crt'),
    };
    const settings = { ssl: true, ...tls, unix_socket_directories: directory };
    agent = await startSharedAgent({ spec: localSpec({ settings, pg_hba: RULES }) });
    const create = (name: string) => `CREATE ROLE ${name} LOGIN REPLICATION PASSWORD '${PASSWORD}';`;
    const scramRoles = ['clear', 'scram', 'certified', 'plain_only', 'tls_only'].map(create).join('');
    await agent.sql(`${scramRoles} SET password_encryption = md5; ${create('hashed')}`);
  });
  afterAll(() => agent.stop());

  async function open(keywords: Record<string, string>, options: Partial<WireOptions> = {}) {
    const usual = {
      host: '127.0.0.1',
      port: String(agent.pgPort),
      dbname: 'postgres',
      user: 'scram',
      password: PASSWORD,
    };
    const connstring = new Map(Object.entries({ ...usual, ...keywords }));
    for (const name of ['sslrootcert', 'sslcert', 'sslkey'])
      if (keywords[name]) connstring.set(name, file(keywords[name]));
    const connection = await WireConnection.open(connstring, {
      signal: new AbortController().signal,
      idleTimeoutMs: 0,
      ...options,
    });
    onTestFinished(() => connection.close());
    return connection;
  }

  test.each<[Record<string, string>, 't' | 'f']>([
    [{ user: 'clear', sslmode: 'disable' }, 'f'],
    [{ user: 'hashed', sslmode: 'allow' }, 'f'],
    [{ sslmode: 'disable' }, 'f'],
    [{}, 't'],
    [{ user: 'plain_only' }, 'f'],
    [{ user: 'tls_only', sslmode: 'allow' }, 't'],
    [{ sslmode: 'require', channel_binding: 'require' }, 't'],
    [{ sslmode: 'require', channel_binding: 'disable' }, 't'],
    [{ sslmode: 'verify-ca', sslrootcert: 'localhost.crt' }, 't'],
    [{ sslmode: 'verify-full', sslrootcert: 'localhost.crt', host: 'localhost', hostaddr: '127.0.0.1' }, 't'],
    [{ user: 'certified', sslcert: 'certified.crt', sslkey: 'certified.key' }, 't'],
  ])('%j connects, encrypted: %s', async (keywords, ssl) => {
    const rows = await (await open(keywords)).query('SELECT user, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()');
    expect(rows).toEqual([{ user: keywords.user ?? 'scram', ssl }]);
  });

  test('a Unix socket needs no TLS', async () => {
    const connection = await open({ host: directory, sslmode: 'verify-full' });
    expect(await connection.query('SELECT inet_client_addr() AS address')).toEqual([{ address: null }]);
  });

  test.each<[Record<string, string>, RegExp]>([
    [{ sslmode: 'verify-full', sslrootcert: 'localhost.crt' }, /TLS with 127.0.0.1.*does not match/],
    [{ sslmode: 'verify-ca', sslrootcert: 'certified.crt' }, /self.signed certificate/],
    [{ sslmode: 'require', sslrootcert: 'certified.crt' }, /self.signed certificate/],
    [{ sslmode: 'verify-ca', sslrootcert: 'missing.crt' }, /cannot read sslrootcert/],
    [{ sslmode: 'require', sslcert: 'certified.crt', sslkey: 'localhost.key' }, /ssl settings cannot be used/],
  ])('%j is refused for good', async (keywords, reason) => {
    const opening = open(keywords);
    await expect(opening).rejects.toThrow(reason);
    await expect(opening).rejects.toBeInstanceOf(PermanentError);
  });

  test.each(['clear', 'hashed', 'scram'])('a wrong password for %s has its SQLSTATE', async (user) => {
    await expect(open({ user, password: 'wrong' })).rejects.toMatchObject({ code: '28P01' });
  });

  test('an error leaves the connection usable, and notices are passed on', async () => {
    const notices: string[] = [];
    const connection = await open({}, { onNotice: (severity, text) => notices.push(`${severity} ${text}`) });
    await expect(connection.query('SELECT 1 / 0')).rejects.toMatchObject({ code: '22012' });
    await connection.query(`DO $$ BEGIN RAISE WARNING 'careful'; END $$`);
    expect(notices).toEqual(['WARNING careful']);
    expect(connection.serverParameters.get('server_version')).toMatch(/^1\d/);
  });

  test('COPY BOTH streams WAL, and ends when the client says so', async () => {
    const connection = await open({}, { parameters: { replication: 'true' } });
    const [system] = await connection.query('IDENTIFY_SYSTEM');
    await agent.sql('CREATE TABLE written ()');
    const kinds = new Set<string>();
    for await (const { kind } of connection.stream(`START_REPLICATION ${system?.xlogpos}`)) {
      if (kind === 'copyData' && !kinds.has(kind)) connection.send({ kind: 'copyDone' });
      kinds.add(kind);
    }
    expect([...kinds]).toEqual(['copyBoth', 'copyData', 'copyDone', 'commandComplete']);
  });
});
