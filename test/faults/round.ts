import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { Agent, type AgentWish } from '../support/agent-process.ts';
import { APP, APP_LOGIN, localSpec, scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { expectTrueClaims } from './claims.ts';
import { Random } from './random.ts';
import { World } from './world.ts';
import { Writer } from './writer.ts';

export const SOURCE_PASSWORD = 'secret-of-the-source';
export const STORAGE_TOKEN = 'secret-of-the-storage';
const SECRETS = [SOURCE_PASSWORD, STORAGE_TOKEN, APP_LOGIN.password, 'SCRAM-SHA-256$', 'the-token-of-the-tests'];
const ANSWER_WITHIN_MS = 60_000;

const REPLICATOR = {
  name: 'replicator',
  encrypted_password: scramVerifier(SOURCE_PASSWORD),
  options: [{ name: 'REPLICATION' }],
};
export const CLUSTER = {
  roles: [...APP.roles, REPLICATOR, { name: 'reader', settings: { work_mem: '7MB' } }],
  databases: [{ name: 'app', owner: 'app', grants: [{ role: 'reader', access: 'read' }] }],
  settings: { shared_buffers: '16MB' },
};
export const BASE_SPEC = localSpec(CLUSTER);

export function copyOf(port: number, mode: string, slot?: string) {
  const connstring = `postgresql://replicator:${SOURCE_PASSWORD}@127.0.0.1:${port}/postgres`;
  return { mode, storage: { kind: 'postgres', connstring, slot }, cluster: CLUSTER };
}

/** Every life of an agent, or the beginning of one, written out apart from the product's own table. */
const CHANGE = '( configuration| refresh_configuration_pending( refresh_configuration)?)';
const NAP = '( suspending suspended( init suspended)* init)';
const LEGAL_LIFE = new RegExp(
  `^( configuration_pending( init( running((${CHANGE}|${NAP}) running)*(${CHANGE}| suspending( suspended( init suspended)*( init)?)?)?)?( failed)?)?)?` +
    '( termination_pending_(fast|immediate)( terminated)?)?$',
);

/** In either format of the log. An error begins with the same words, but goes on. */
const statesIn = (output: string) =>
  [...output.matchAll(/the compute is now (\w+)(?:"| from=)/g)].map(([, state]) => ` ${state}`).join('');

/** One seeded round: its agents, its writer, and the promises that are checked whatever was done to them. */
export class Round {
  readonly random: Random;
  readonly writer = new Writer();
  readonly faults: string[] = [];
  readonly #agents: Agent[] = [];
  readonly world: World;
  readonly #pastOutputs: string[] = [];

  readonly #cleanUps: (() => unknown)[] = [];

  constructor(seed: number) {
    this.random = new Random(seed);
    this.world = new World(this.random);
  }

  note(fault: string) {
    this.faults.push(fault);
  }

  afterwards(cleanUp: () => unknown) {
    this.#cleanUps.unshift(cleanUp);
  }

  async newAgent() {
    const agent = await Agent.prepare();
    const configText = agent.configText.bind(agent);
    agent.configText = (spec = agent.wish.spec) => configText(this.world.dress(spec));
    this.#agents.push(agent);
    return agent;
  }

  /** Ends the agent's present run, if any, and begins another. */
  async run(agent: Agent, wish: AgentWish) {
    if (agent.child) {
      await this.bounded('a stop', agent.stop());
      this.#pastOutputs.push(agent.output);
    }
    await agent.run({
      ...wish,
      args: ['--stop-timeout=5', '--log-level=debug', ...this.world.args, ...(wish.args ?? [])],
    });
    // Or else a log in which no state is found would pass for a legal life.
    if (wish.waitFor === undefined)
      await waitUntil('the log has the start', () => statesIn(agent.output).includes(' running'));
    return agent;
  }

  async start(wish: AgentWish) {
    return this.run(await this.newAgent(), wish);
  }

  /** Gives the status that a start ends in: `running` or `failed`. */
  outcome(agent: Agent) {
    return waitUntil('the start has an outcome', async () =>
      [await agent.status()].find(({ status }) => /^(running|failed)$/.test(status)),
    );
  }

  async bounded<T>(what: string, work: Promise<T>): Promise<T> {
    const late = Symbol();
    const result = await Promise.race([work, sleep(ANSWER_WITHIN_MS, late, { ref: false })]);
    if (result === late) throw new Error(`${what} had no answer after ${ANSWER_WITHIN_MS / 1000} s`);
    return result as T;
  }

  /** A request may go unanswered only because the agent has ended. */
  async answer(agent: Agent, request: ReturnType<Agent['request']>) {
    const { exited } = agent;
    const answer = await this.bounded(
      'a request',
      request.catch(() => exited.then(() => undefined)),
    );
    for (const secret of SECRETS) expect(JSON.stringify(answer ?? '')).not.toContain(secret);
    return answer;
  }

  /** Every acknowledged row is there, writes go on, the spec has nothing left to do, and the agent's claims are true. */
  async expectWhole(agent: Agent, spec: object) {
    await this.writer.writeTo(agent.pgPort);
    await this.writer.awaitProgress();
    const acknowledged = [...this.writer.acknowledged];
    const rows = await agent.sql('SELECT id FROM public.written', { database: 'app' });
    const found = new Set(rows.map(({ id }) => id));
    expect(
      acknowledged.filter((id) => !found.has(id)),
      'acknowledged rows that are lost',
    ).toEqual([]);
    await this.expectConverged(agent, spec);
  }

  async expectConverged(agent: Agent, spec: object) {
    expect((await agent.configure(spec, { dryRun: true })).body).toMatchObject({ steps: [] });
    await expectTrueClaims(agent, this.world.dress(spec));
  }

  async finish() {
    await this.writer.stop();
    for (const agent of this.#agents.toReversed()) {
      await this.bounded('the last stop', agent.stop());
      expect(agent.postgresProcesses, 'processes left').toEqual([]);
      const leftIn = (path) => (existsSync(path) ? readdirSync(path) : []);
      expect(
        leftIn(agent.dataDir).filter((name) => /agent-tmp|postmaster.pid/.test(name)),
        'files left',
      ).toEqual([]);
      expect(leftIn(join(agent.directory, 'run')), 'runtime files left').toEqual([]);
    }
    for (const output of this.#outputs()) {
      if (!output.includes('dropped log lines')) expect(statesIn(output), 'states').toMatch(LEGAL_LIFE);
      expect(output.match(/.*("stack":|"level":60).*/)?.[0], "a fault of the agent's own").toBeUndefined();
      expect(
        SECRETS.filter((secret) => output.includes(secret)),
        'secrets in the output',
      ).toEqual([]);
    }
  }

  story() {
    const tails = this.#outputs()
      .slice(-3)
      .map((output) => output.slice(-4000));
    return [`World: ${this.world}`, `Faults: ${this.faults.join('; ')}`, ...tails].join('\n---\n');
  }

  async dispose() {
    await this.writer.stop();
    for (const agent of this.#agents) await agent.dispose();
    for (const cleanUp of this.#cleanUps) await cleanUp();
    for (const agent of this.#agents) rmSync(agent.directory, { recursive: true, force: true, maxRetries: 3 });
  }

  #outputs() {
    return [...this.#pastOutputs, ...this.#agents.map(({ output }) => output)];
  }
}
