import { execFileSync } from 'node:child_process';
import { chownSync, readdirSync } from 'node:fs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { findProgram } from '../../src/system/programs.ts';
import { type Agent, startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, postgresUser, scratchDirectory } from '../support/machine.ts';
import { waitUntil } from '../support/wait.ts';
import { faultyLink } from './faulty-link.ts';
import { addNote, copySpec, expectToFollow, failedStart, notesOf, sharedSource, slotsOf, urlOf } from './source.ts';

const source = sharedSource();
const replicaOf = (port: number, storage = {}, cluster = {}) =>
  copySpec(port, 'Replica', { slot: 'mine', ...storage }, cluster);

async function expectNothingLeft(agent: Agent) {
  await agent.stop();
  expect(readdirSync(agent.dataDir)).toEqual([]);
  await expect.poll(() => slotsOf(source.agent)).toEqual([]);
}

describe('a copy that cannot be made says why, and leaves no slot and no files', () => {
  it.each([
    ['a wrong password', 'replicator', 'not-the-password', /password authentication failed.*storage\.connstring/],
    ['no replication right', 'app', 'app-password', /the REPLICATION right/],
  ])('with %s', async (_, user, password, reason) => {
    const { agent, error } = await failedStart({
      spec: replicaOf(0, { connstring: urlOf(source.agent.pgPort, user, password) }),
    });
    expect(error).toMatch(reason);
    expect(agent.output).not.toMatch(new RegExp(`trying again|${password}`));
    await expectNothingLeft(agent);
  });

  it('with a tablespace', async () => {
    const location = scratchDirectory();
    if (postgresUser) chownSync(location, postgresUser.uid, postgresUser.gid);
    await source.agent.sql(`CREATE TABLESPACE fast LOCATION '${location}'`);
    onTestFinished(() => source.agent.sql('DROP TABLESPACE fast'));
    const { agent, error } = await failedStart({ spec: replicaOf(source.agent.pgPort) });
    expect(error).toContain(`has tablespaces (${location}) that the spec gives no place`);
    await expectNothingLeft(agent);
  });

  it('with settings that Postgres refuses once the slot is made', async () => {
    const spec = replicaOf(source.agent.pgPort, {}, { settings: { shared_preload_libraries: 'absent' } });
    const { agent, error } = await failedStart({ spec });
    expect(error).toContain('absent');
    expect(agent.output).toContain('created the replication slot');
    await expectNothingLeft(agent);
  });

  // Only root could mount a small disk. A limit on file size fails the same writes.
  it.runIf(available('prlimit', findProgram('prlimit')))('with a disk that takes no more', async () => {
    const agent = await startAgent({ spec: null });
    execFileSync('prlimit', ['--pid', `${agent.child.pid}`, '--fsize=5000000']);
    const { status, body } = await agent.configure(replicaOf(source.agent.pgPort));
    expect(status).toBe(500);
    expect(body.error).toMatch(/cannot write .*pg_wal.*EFBIG/);
    await expectNothingLeft(agent);
  });

  it('when it is terminated during a stall, through which it shows its progress', async () => {
    const link = await faultyLink(source.agent.pgPort, ['stall']);
    const agent = await startAgent({ spec: replicaOf(link.port), args: ['--pg-init-timeout', '600'], waitFor: 'init' });
    await expect.poll(async () => (await agent.status()).progress?.bytes).toBeGreaterThan(1e6);
    expect((await agent.status()).progress.total_bytes).toBeGreaterThan(20e6);
    expect((await agent.request('POST', '/terminate')).status).toBe(200);
    await expectNothingLeft(agent);
  });
});

describe('a copy is made in the end', () => {
  it('from a source that refuses, resets and sends garbage', async () => {
    const port = await freePort();
    const replica = await startAgent({ spec: copySpec(port, 'Replica'), waitFor: null });
    await expect.poll(() => replica.output).toContain('ECONNREFUSED');
    const link = await faultyLink(source.agent.pgPort, ['reset', 'garbage'], port);
    await replica.waitForState('running');
    expect(link.struck).toBe(2);
    await expectToFollow(replica, source.agent);
  });

  it('after a stall, which is given up and tried again', async () => {
    const link = await faultyLink(source.agent.pgPort, ['stall']);
    const agent = await startAgent({
      spec: copySpec(link.port, 'Replica'),
      args: ['--pg-init-timeout=1'],
      waitFor: null,
    });
    await expect.poll(() => agent.output).toMatch(/trying again.*sent nothing for 1 s[^]*received the base backup/);
  });

  it('after kills in the download and in the recovery', async () => {
    const note = await addNote(source.agent);
    const link = await faultyLink(source.agent.pgPort, ['stall']);
    const clone = await startAgent({ spec: copySpec(link.port, 'Primary'), waitFor: null });
    await waitUntil('the download is under way', async () => (await clone.status()).progress.bytes > 1e6);
    await clone.kill();
    expect(JSON.parse(clone.readDataFile('compute_agent.json')).state).toBe('unfinished');
    await expect.poll(() => slotsOf(source.agent)).toEqual([]);

    await clone.restart({ waitFor: null });
    await waitUntil('Postgres has begun to recover', () => clone.pidFile);
    await clone.kill();
    await clone.restart();
    expect(await notesOf(clone)).toContain(note);
  });
});
