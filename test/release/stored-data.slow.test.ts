// The release stores data, and today's code opens it.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { rsyslogd, startRsyslog } from '../companions/support/rsyslog.ts';
import {
  addNote,
  copySpec,
  expectToFollow,
  notesOf,
  refusalOf,
  sharedSource,
  slotsOf,
  sourceSpec,
} from '../replication/source.ts';
import { type Agent, type AgentWish, startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, testNode, testPostgres } from '../support/machine.ts';
import { APP, APP_LOGIN, localSpec, withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { installRelease, programIn, releaseIsAtHand } from './release.ts';

const hasAudit = rsyslogd && existsSync(join(await testPostgres.libraryDirectory(), 'pgauditlogtofile.so'));

describe.runIf(releaseIsAtHand('the tests of stored data'))('what the release stored', () => {
  let command: string[];
  beforeAll(() => void (command = [testNode, programIn(installRelease())]), 600_000);
  const source = sharedSource(() => ({ spec: sourceSpec(), command }));
  const released = (wish: AgentWish) => startAgent({ ...wish, command });
  const upgrade = (agent: Agent, changes: AgentWish = {}) => agent.restart({ ...changes, command: undefined });
  const oidOf = async (agent: Agent, role: string) =>
    (await agent.sql('SELECT oid FROM pg_roles WHERE rolname = $1', { values: [role] }))[0]?.oid;

  test('local data opens, also under a Postgres that the killed release left running', async () => {
    const agent = await released({ spec: localSpec(APP) });
    await (await agent.connect(APP_LOGIN)).query('CREATE TABLE kept AS SELECT 1 AS a');
    await agent.kill();
    await upgrade(agent);
    expect((await (await agent.connect(APP_LOGIN)).query('TABLE kept')).rows).toEqual([{ a: 1 }]);
    expect((await agent.configure(localSpec(APP), { dryRun: true })).body.steps).toEqual([]);
  });

  test('a standby goes on following through its slot, and can be promoted', async () => {
    const standby = await released({ spec: copySpec(source.agent.pgPort, 'Replica', { slot: 'released' }) });
    await upgrade(standby);
    expect((await standby.status()).progress).toBeNull();
    await expectToFollow(standby, source.agent);
    const promotion = await standby.request('POST', '/promote', { spec: withPort(sourceSpec(), standby.pgPort) });
    expect(promotion.body).toMatchObject({ status: 'completed' });
    await expect.poll(() => slotsOf(source.agent)).toEqual([]);
  });

  test.each(['promoted standby', 'clone'])('a %s keeps its own rows, and is never a standby again', async (kind) => {
    const [replica, primary] = ['Replica', 'Primary'].map((mode) => copySpec(source.agent.pgPort, mode));
    const agent = await released({ spec: kind === 'clone' ? primary : replica });
    if (kind !== 'clone') await agent.request('POST', '/promote', { spec: withPort(primary, agent.pgPort) });
    const notes = [...(await notesOf(agent)), await addNote(agent)];
    expect(await notesOf(await upgrade(agent, { spec: primary }))).toEqual(notes);
    expect(await refusalOf(agent, replica)).toContain('may have the only copy');
    expect(await notesOf(await agent.restart({ spec: sourceSpec() }))).toEqual(notes);
  });

  test('an unfinished delete is finished, and spares what was made since', async () => {
    const cluster = { roles: [{ name: 'owner' }, { name: 'reborn' }], databases: [{ name: 'fresh', owner: 'owner' }] };
    const agent = await released({ spec: localSpec(cluster) });
    const old = await oidOf(agent, 'reborn');
    await agent.sql('CREATE TABLE old_rows ()', { database: 'fresh' });
    await agent.sql('CREATE TABLE held (); ALTER TABLE held OWNER TO reborn');
    const blocker = await agent.connect({ host: agent.pidFile.socketDirectory, user: 'cloud_admin' });
    await blocker.query('BEGIN; LOCK held');
    const delta_operations = [
      { action: 'delete_db', name: 'fresh' },
      { action: 'delete_role', name: 'reborn' },
    ];
    const spec = localSpec(cluster, { operation_uuid: 'one', delta_operations });
    expect((await agent.configure(spec)).status).toBe(500);
    expect(await agent.sql('SELECT done FROM compute_agent.delta_operations ORDER BY 1')).toContainEqual({
      done: false,
    });
    await agent.sql('CREATE TABLE new_rows AS SELECT 1 AS a', { database: 'fresh' });

    await upgrade(agent, { spec });
    expect(await agent.sql('TABLE new_rows', { database: 'fresh' })).toEqual([{ a: 1 }]);
    expect(await agent.sql(`SELECT to_regclass('old_rows') AS t`, { database: 'fresh' })).toEqual([{ t: null }]);
    expect(await oidOf(agent, 'reborn')).toBeGreaterThan(old);
    expect(await agent.sql('TABLE held')).toEqual([]);
  });

  test('a delete that the release recorded as done is not repeated', async () => {
    const agent = await released({ spec: localSpec(APP) });
    const spec = localSpec(APP, { operation_uuid: 'one', delta_operations: [{ action: 'delete_db', name: 'app' }] });
    expect((await agent.configure(spec)).status).toBe(200);
    await agent.sql('CREATE TABLE new_rows AS SELECT 1 AS a', { database: 'app' });
    await upgrade(agent, { spec });
    expect(await agent.sql('TABLE new_rows', { database: 'app' })).toEqual([{ a: 1 }]);
  });

  test.runIf(available('pgauditlogtofile and rsyslog', hasAudit))('audit records go on from its position', async () => {
    const port = await freePort();
    const collector = startRsyslog(port);
    const timesSent = (word: string) => collector.messages().filter(({ text }) => text.includes(word)).length;
    const agent = await released({
      spec: localSpec(APP, { audit_log_level: 'Full', endpoint_id: 'e', project_id: 'p' }),
      env: { AUDIT_LOGGING_ENDPOINT: `127.0.0.1:${port}`, AUDIT_LOGGING_TLS_ENDPOINT: '' },
    });
    const audit = async (word: string) => {
      await (await agent.connect(APP_LOGIN)).query(`SELECT '${word}'`);
      await waitUntil(`"${word}" is at the collector`, () => timesSent(word) > 0);
    };
    await audit('before the upgrade');
    await agent.stop();
    expect(Object.values(JSON.parse(agent.readDataFile('log/audit-export.json')).sent)).not.toEqual([]);
    await upgrade(agent);
    await audit('after the upgrade');
    expect(timesSent('before the upgrade')).toBe(1);
  });
});
