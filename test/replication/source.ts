import { afterAll, beforeAll, expect } from 'vitest';
import { type Agent, type AgentWish, startAgent, startSharedAgent } from '../support/agent.ts';
import { APP, localSpec, scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

/** It has the characters that a passfile, a URL and a keyword list each treat specially. */
export const PASSWORD = String.raw`re:pl\ic'at@or`;
const REPLICATOR = {
  name: 'replicator',
  encrypted_password: scramVerifier(PASSWORD),
  options: [{ name: 'REPLICATION', value: null }],
};

export function sourceSpec(settings = {}, cluster = {}) {
  // It only spares the disk: no test here cuts the power.
  return localSpec({ ...APP, roles: [...APP.roles, REPLICATOR], settings: { fsync: false, ...settings }, ...cluster });
}

/** One source for a whole file, with a table `notes(id)`. */
export function sharedSource(wish: () => AgentWish = () => ({ spec: sourceSpec() })) {
  const shared = {} as { agent: Agent };
  beforeAll(async () => {
    shared.agent = await startSharedAgent(wish());
    await shared.agent.sql('CREATE TABLE notes (id int PRIMARY KEY)');
  });
  afterAll(() => shared.agent?.dispose());
  return shared;
}

export function urlOf(port: number, user = 'replicator', password = PASSWORD) {
  return `postgresql://${user}:${encodeURIComponent(password)}@127.0.0.1:${port}`;
}

export function copySpec(port: number, mode: unknown, storage = {}, cluster = {}) {
  return { mode, storage: { kind: 'postgres', connstring: urlOf(port), ...storage }, cluster };
}

let lastNote = 0;

/** Gives the new row's id. */
export async function addNote(agent: Agent) {
  const id = ++lastNote;
  await agent.sql(`INSERT INTO notes VALUES (${id})`);
  return id;
}

export async function notesOf(agent: Agent): Promise<number[]> {
  return (await agent.sql('SELECT id FROM notes ORDER BY id')).map(({ id }) => id);
}

export async function expectToFollow(standby: Agent, source: Agent) {
  const id = await addNote(source);
  await expect.poll(() => notesOf(standby)).toContain(id);
}

export async function valueOf(agent: Agent, expression: string) {
  return (await agent.sql(`SELECT (${expression}) AS value`))[0].value;
}

export const flushedLsn = (agent: Agent): Promise<string> => valueOf(agent, 'pg_current_wal_flush_lsn()');

export async function slotsOf(agent: Agent): Promise<string[]> {
  return (await agent.sql('SELECT slot_name FROM pg_replication_slots')).map(({ slot_name }) => slot_name);
}

export function replicationIn(agent: Agent, state: string) {
  return waitUntil(`replication is ${state}`, async () => {
    const { replication } = await agent.status();
    return replication?.state === state && replication;
  });
}

/** Starts an agent that must fail, and gives it with its reason. */
export async function failedStart(wish: AgentWish) {
  const agent = await startAgent({ ...wish, waitFor: 'failed' });
  return { agent, error: (await agent.status()).error as string };
}

export async function refusalOf(agent: Agent, spec: object): Promise<string> {
  await agent.restart({ spec, waitFor: 'failed' });
  return (await agent.status()).error;
}
