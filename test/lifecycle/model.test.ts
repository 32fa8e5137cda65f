import { expect, test } from 'vitest';
import { Random } from '../faults/random.ts';
import { type Agent, startAgent } from '../support/agent.ts';
import { APP, localSpec, scramVerifier, withPort } from '../support/specs.ts';

const SEEDS = (process.env.MODEL_SEEDS ?? '1').split(',').map(Number);
const ROLES = ['ann', 'bob', 'cy'];
const VERIFIERS = ['first', 'second', 'third'].map(scramVerifier);
const REPLICATOR = { name: 'replicator', encrypted_password: scramVerifier('pw'), options: [{ name: 'REPLICATION' }] };
/** Postgres loads each of these on a reload, or puts it off, and then cannot start with it. */
const TRAPS = { shared_preload_libraries: 'no_such_library', ssl: 'on' };

/** What the agent was last told and has accepted, and what Postgres must therefore show. */
class Model {
  mode: 'Replica' | 'Primary' = 'Replica';
  /** Verifiers by role. */
  roles: Record<string, string> = {};
  deleted: string[] = [];
  workMem = 4;
  /** It takes a restart, so the wanted one and the one in force differ. */
  maxFiles = { wanted: 1000, running: 1000 };
  trap: keyof typeof TRAPS | undefined;
  unapplied: string[] = [];
  sourcePort: number;

  constructor(sourcePort: number) {
    this.sourcePort = sourcePort;
  }

  spec(mode = this.mode, cluster = {}) {
    const connstring = `host=127.0.0.1 port=${this.sourcePort} user=replicator password=pw`;
    const settings = { work_mem: `${this.workMem}MB`, max_files_per_process: this.maxFiles.wanted, fsync: 'off' };
    return {
      mode,
      storage: { kind: 'postgres', connstring },
      delta_operations: this.deleted.map((name) => ({ action: 'delete_role', name })),
      cluster: {
        roles: Object.entries(this.roles).map(([name, encrypted_password]) => ({ name, encrypted_password })),
        settings: { ...settings, ...(this.trap && { [this.trap]: TRAPS[this.trap] }) },
        ...cluster,
      },
    };
  }

  change(random: Random) {
    const name = random.pick(ROLES);
    if (name in this.roles && random.chance(0.6)) delete this.roles[name];
    else this.roles[name] = random.pick(VERIFIERS);
    this.deleted = ROLES.filter((role) => !(role in this.roles));
    this.workMem += 1;
    if (random.chance(0.5)) this.maxFiles.wanted -= 1;
    [this.trap, this.unapplied] = [undefined, []];
  }
}

const BAD_PARTS = [
  { settings: { work_mem: 'lots' } },
  { pg_hba: ['host all all 10.0.0.0/8 telepathy'], roles: [{ name: 'never' }] },
];
const promote = (agent: Agent, spec) => agent.request('POST', '/promote', { spec: withPort(spec, agent.pgPort) });

const STEPS: Record<string, (agent: Agent, model: Model, random: Random) => Promise<void>> = {
  async configure(agent, model, random) {
    model.change(random);
    expect((await agent.configure(model.spec())).status).toBe(200);
  },
  async 'refused configure'(agent, model, random) {
    expect((await agent.configure(model.spec(model.mode, random.pick(BAD_PARTS)))).status).toBe(400);
  },
  async 'failed restart'(agent, model, random) {
    model.change(random);
    model.trap = random.pick(['shared_preload_libraries', 'ssl']);
    expect((await agent.configure(model.spec())).status).toBe(200);
    expect((await agent.request('POST', '/restart')).status).toBe(500);
    const { wanted, running } = model.maxFiles;
    model.unapplied = [...(wanted === running ? [] : ['max_files_per_process']), model.trap];
  },
  async promote(agent, model, random) {
    if (model.mode === 'Primary') return STEPS.configure(agent, model, random);
    model.change(random);
    expect((await promote(agent, model.spec('Primary'))).body).toMatchObject({ status: 'completed' });
    model.mode = 'Primary';
  },
  async 'refused promote'(agent, model, random) {
    if (model.mode === 'Primary') return STEPS['refused configure'](agent, model, random);
    const orphan = { databases: [{ name: 'never', owner: 'nobody_here' }] };
    expect((await promote(agent, model.spec('Primary', random.pick([...BAD_PARTS, orphan])))).status).toBe(400);
  },
  async 'agent restart'(agent, model, random) {
    [model.trap, model.unapplied] = [undefined, []];
    if (random.chance(0.5)) await agent.kill();
    await agent.restart({ spec: model.spec() });
    model.maxFiles.running = model.maxFiles.wanted;
  },
};

async function expectAgreement(agent: Agent, model: Model, story: string) {
  const [postgres] = await agent.sql(
    `SELECT pg_is_in_recovery() AS "isStandby", current_setting('work_mem') AS "workMem",
       current_setting('max_files_per_process')::int AS "maxFiles", current_setting('ssl') AS ssl,
       current_setting('shared_preload_libraries') AS libraries,
       (SELECT coalesce(json_object_agg(rolname, rolpassword), '{}') FROM pg_authid WHERE rolname = ANY($1)) AS roles`,
    { values: [[...ROLES, 'never']] },
  );
  expect(postgres, story).toEqual({
    isStandby: model.mode === 'Replica',
    workMem: `${model.workMem}MB`,
    maxFiles: model.maxFiles.running,
    ssl: 'off',
    libraries: '',
    roles: model.mode === 'Primary' ? model.roles : {},
  });
  const status = await agent.status();
  const isPending = model.maxFiles.wanted !== model.maxFiles.running && model.unapplied.length === 0;
  expect(status, story).toMatchObject({ status: 'running', mode: model.mode });
  expect(status.pending_restart, story).toEqual(isPending ? ['max_files_per_process'] : []);
  expect(status.unapplied_settings.map(({ name }) => name).sort(), story).toEqual(model.unapplied);
}

test.each(SEEDS)('mode, roles and settings agree with a model and with /status (seed %i)', async (seed) => {
  const random = new Random(seed);
  const source = await startAgent({ spec: localSpec({ roles: [...APP.roles, REPLICATOR] }) });
  const model = new Model(source.pgPort);
  // The schedule applies the wanted spec again and again, so one that had gone backwards would show.
  const agent = await startAgent({ spec: model.spec(), args: ['--reconcile-schedule', '* * * * * *'] });

  // Every other step comes before and after the promotion, in a random order and among random ones.
  const others = Object.keys(STEPS).filter((name) => name !== 'promote');
  const shuffled = () => random.shuffled([...others, random.pick(others), random.pick(others)]);
  const story: string[] = [];
  for (const name of [...shuffled(), 'promote', ...shuffled()]) {
    story.push(name);
    await STEPS[name](agent, model, random);
    await expectAgreement(agent, model, story.join(', '));
  }
});
