import { chownSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { describe, expect, test } from 'vitest';
import { mergeIntoIni, withoutRefused } from '../../src/companions/pgbouncer/ini.ts';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, postgresUser } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';
import { makePair, nameShownAt, tlsConfig, writePair } from './support/certificates.ts';
import { failuresOf } from './support/metrics.ts';
import { postgresDirectory, runBeside, scratchPaths, systemProgram } from './support/programs.ts';

const PASSWORD = 'console password';
const program = systemProgram('pgbouncer');

async function preparePgbouncer(authType = 'md5') {
  const [directory, port] = [postgresDirectory(), await freePort()];
  const ini = join(directory, 'pgbouncer.ini');
  const original = `; Written by hand.
[databases]
* = host=127.0.0.1 port=1

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir = ${directory}
pidfile = ${directory}/pgbouncer.pid
auth_type = ${authType}
auth_file = ${directory}/users
admin_users = postgres, pgbouncer
default_pool_size = 5

[users]
app = pool_mode=session
`;
  writeFileSync(join(directory, 'users'), `"postgres" "${PASSWORD}"\n"pgbouncer" ""\n`);
  writeFileSync(ini, original, { mode: 0o600 });
  if (postgresUser) chownSync(ini, postgresUser.uid, postgresUser.gid);
  return {
    ...{ ini, original, port, args: [...scratchPaths(directory), '--pgbouncer-port', String(port)] },
    start: () => runBeside(program, [ini], postgresUser),
    async show(name: string) {
      const client = new pg.Client({
        host: '127.0.0.1',
        port,
        user: 'postgres',
        password: PASSWORD,
        database: 'pgbouncer',
      });
      await client.connect();
      const { rows } = await client.query('SHOW CONFIG').finally(() => client.end());
      return rows.find(({ key }) => key === name).value;
    },
  };
}

describe.runIf(available('pgbouncer and openssl', program && systemProgram('openssl')))('pgbouncer', () => {
  const env = { PGBOUNCER_PASSWORD: PASSWORD };
  const withSettings = (settings: object, rest = {}) => localSpec({}, { pgbouncer_settings: settings, ...rest });

  test('is configured though it starts late, keeps its other lines, and is stopped at termination', async () => {
    const bouncer = await preparePgbouncer();
    const { uid, mode } = statSync(bouncer.ini);
    const agent = await startAgent({ spec: withSettings({ default_pool_size: '42' }), args: bouncer.args, env });
    await expect.poll(() => failuresOf(agent, 'pgbouncer')).toBeGreaterThan(0);
    const { exited } = bouncer.start();
    await expect.poll(() => agent.output).toContain('reloaded pgbouncer');

    await agent.configure(withSettings({ default_pool_size: '43', max_client_conn: '77', no_such_thing: '1' }));
    await expect.poll(() => agent.output).toContain('left out no_such_thing');
    expect([await bouncer.show('default_pool_size'), await bouncer.show('max_client_conn')]).toEqual(['43', '77']);
    expect(readFileSync(bouncer.ini, 'utf8')).toBe(bouncer.original.replace('= 5\n', '= 43\nmax_client_conn = 77\n'));

    await agent.configure(withSettings({ default_pool_size: 'plenty', max_client_conn: '78' }));
    await expect.poll(() => agent.output).toContain('left out default_pool_size');
    expect([await bouncer.show('default_pool_size'), await bouncer.show('max_client_conn')]).toEqual(['43', '78']);
    expect(statSync(bouncer.ini)).toMatchObject({ uid, mode });

    await agent.request('POST', '/terminate?mode=immediate');
    await exited;
    expect(agent.output).not.toContain(PASSWORD);
  });

  test('in a VM gets the certificate and its renewal over its socket, and with --dev outlives the agent', async () => {
    // It lets in its own user without a password, and root is not that.
    const [bouncer, pair] = [await preparePgbouncer(postgresUser ? 'trust' : 'md5'), makePair('first')];
    bouncer.start();
    const spec = withSettings({}, { features: ['tls_experimental'] });
    const args = [...bouncer.args, '--dev', '--cgroup', '', '--vm-monitor-addr', `127.0.0.1:${await freePort()}`];
    const agent = await startAgent({ spec, config: tlsConfig(pair.directory), args, env: { AUTOSCALING: '1' } });
    await expect.poll(() => nameShownAt(bouncer.port)).toBe('first');
    writePair(pair.directory, makePair('second'));
    await expect.poll(() => nameShownAt(bouncer.port)).toBe('second');
    await agent.stop();
    expect(await bouncer.show('client_tls_sslmode')).toBe('allow');
  });
});

describe('merging into pgbouncer.ini', () => {
  test('a refused value is taken out if it was written, and otherwise leaves the old one', () => {
    const text = '[pgbouncer]\na = bad\nb = good\n';
    const changes = new Map(Object.entries({ a: 'bad', b: 'bad' }));
    expect(mergeIntoIni(text, withoutRefused(text, changes, ['a', 'b']))).toBe('[pgbouncer]\nb = good\n');
  });

  test.each([
    ['replaces a key each time that it comes', '[pgbouncer]\na=1\n a = 2\n', '[pgbouncer]\na = 9\na = 9\n'],
    [
      'leaves comments and other sections',
      '[users]\na = 1\n[pgbouncer]\n;a = 1',
      '[users]\na = 1\n[pgbouncer]\na = 9\n;a = 1\n',
    ],
    ['adds the section', '%include /x\n', '%include /x\n[pgbouncer]\na = 9\n'],
    ['fills an empty file', '', '[pgbouncer]\na = 9\n'],
    ['removes a key without a value', '[pgbouncer]\ngone = 1\n\n[users]\n', '[pgbouncer]\na = 9\n\n[users]\n'],
  ])('%s', (_, before, after) => {
    const changes = new Map(Object.entries({ a: '9', gone: undefined }));
    expect(mergeIntoIni(before, changes)).toBe(after);
    expect(mergeIntoIni(after, changes)).toBe(after);
  });
});
