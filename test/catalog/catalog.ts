import { rm } from 'node:fs/promises';
import { afterAll, beforeAll, expect } from 'vitest';
import type { Plan } from '../../src/api/operations.ts';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { localSpec } from '../support/specs.ts';

export type Json = Record<string, unknown>;
type MakeSpec = (cluster?: Json, rest?: Json) => Json;

/** An agent, seen as a way to change and question a catalog. */
export class Catalog {
  agent!: Agent;
  readonly #makeSpec: MakeSpec;

  constructor(makeSpec: MakeSpec, agent?: Agent) {
    this.#makeSpec = makeSpec;
    if (agent) this.agent = agent;
  }

  spec(cluster?: Json, rest?: Json): Json {
    return this.#makeSpec(cluster, rest);
  }

  async plan(cluster: Json, rest?: Json): Promise<Plan> {
    const { status, body } = await this.agent.configure(this.spec(cluster, rest), { dryRun: true });
    expect({ status, body }).toMatchObject({ status: 200 });
    return body as Plan;
  }

  /** Applies the spec, and requires that it then has nothing more to do. Gives the warnings. */
  async apply(cluster: Json, rest?: Json): Promise<string[]> {
    const { status, body } = await this.agent.configure(this.spec(cluster, rest));
    expect({ status, body }).toEqual({ status: 200, body: expect.objectContaining({ error: null }) });
    expect((await this.plan(cluster, rest)).steps).toEqual([]);
    return (body as { warnings: string[] }).warnings;
  }

  /** The error of a spec that must be answered with this status. */
  async error(expected: number, cluster: Json, rest?: Json): Promise<string> {
    const { status, body } = await this.agent.configure(this.spec(cluster, rest));
    expect({ status, body }).toEqual({
      status: expected,
      body: expect.objectContaining({ error: expect.any(String) }),
    });
    return (body as { error: string }).error;
  }

  /** Any number of statements, as the admin. */
  async run(text: string, database = 'postgres'): Promise<void> {
    await this.agent.sql(text, { database });
  }

  /** The first column of each row. */
  async column(text: string, database = 'postgres', values: unknown[] = []): Promise<unknown[]> {
    return (await this.agent.sql(text, { database, values })).map((row) => Object.values(row)[0]);
  }

  async value(text: string, database = 'postgres', values: unknown[] = []): Promise<unknown> {
    return (await this.column(text, database, values))[0];
  }

  async role(name: string): Promise<Json | undefined> {
    return (await this.agent.sql('SELECT * FROM pg_authid WHERE rolname = $1', { values: [name] }))[0];
  }

  async database(name: string): Promise<Json | undefined> {
    const query = 'SELECT *, pg_get_userbyid(datdba) AS owner FROM pg_database WHERE datname = $1';
    return (await this.agent.sql(query, { values: [name] }))[0];
  }

  async version(): Promise<number> {
    return Math.floor(Number(await this.value('SHOW server_version_num')) / 10_000);
  }

  /** Whether one of the agent's statements is waiting for a lock. */
  async isBlocked(): Promise<boolean> {
    const waiting =
      "SELECT 1 FROM pg_stat_activity WHERE application_name = 'compute_ctl:apply' AND wait_event_type = 'Lock'";
    return (await this.column(waiting)).length > 0;
  }
}

/** These tests are not about surviving the loss of the machine. */
const QUICK = { fsync: 'off', shared_buffers: '16MB' };

export function localSpecWith(settings: Json = {}): MakeSpec {
  return (cluster = {}, rest = {}) => localSpec({ ...cluster, settings: { ...QUICK, ...settings } }, rest);
}

/** One agent on local storage for all the tests of a file. */
export function sharedCatalog(settings: Json = {}): Catalog {
  const catalog = new Catalog(localSpecWith(settings));
  beforeAll(async () => {
    catalog.agent = await startSharedAgent({ spec: catalog.spec() });
  });
  afterAll(async () => {
    await catalog.agent.dispose();
    // Dozens of databases are too much to keep until the run ends.
    await rm(catalog.agent.directory, { recursive: true, force: true });
  });
  return catalog;
}

/** `options` from `{NAME: value}`. */
export function options(values: Record<string, string | number | boolean | null>): Json[] {
  return Object.entries(values).map(([name, value]) => ({ name, value }));
}

/** A spec's `operation_uuid` and `delta_operations`, from `[action, name, new_name]`. */
export function deltas(uuid: string | null, ...operations: [string, string, string?][]): Json {
  return {
    operation_uuid: uuid,
    delta_operations: operations.map(([action, name, newName]) => ({ action, name, new_name: newName })),
  };
}

export const AWKWARD_NAMES = [
  'a "quoted" name',
  "o'brien; --",
  '$$',
  '$x$ %I %s',
  'a%20b',
  'host=elsewhere dbname=x',
  'back\\slash\\',
  '🐘 слон',
  'postgresql://u:p@h/d',
  '__proto__',
  'constructor',
  ' Padded ',
  '-v',
  'select',
  'current_user',
  'é'.repeat(31),
];
