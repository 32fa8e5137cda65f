import { afterAll, test } from 'vitest';
import { available } from '../support/available.ts';
import { testPostgres } from '../support/machine.ts';
import { canMountSmallDisk, fullDisk } from './full-disk.ts';
import { killsOnLocalData, killsOnReplica } from './kills.ts';
import { obstacles, unreadOutput } from './obstacles.ts';
import { faultyControlPlane, faultyNeonStorage, faultySource } from './peers.ts';
import { races } from './races.ts';
import { Round } from './round.ts';
import { changingSource } from './standbys.ts';
import { suspensions } from './suspensions.ts';
import { killsOnTheWayIn } from './ways-in.ts';

const SCENARIOS = {
  kills: killsOnLocalData,
  'replica-kills': killsOnReplica,
  races,
  neon: faultyNeonStorage,
  source: faultySource,
  'control-plane': faultyControlPlane,
  obstacles,
  output: unreadOutput,
  suspensions,
  standby: changingSource,
  adopt: killsOnTheWayIn('adopt'),
  ...(available("Postgres's client programs", testPostgres.program('pg_dump')) && {
    archive: killsOnTheWayIn('archive'),
    command: killsOnTheWayIn('command'),
    import: killsOnTheWayIn('import'),
  }),
  ...(available('the right to mount a small disk', canMountSmallDisk()) && { 'full-disk': fullDisk }),
};

const options = JSON.parse(process.env.FAULT_OPTIONS ?? '{}');
const names = options.only?.split(',') ?? Object.keys(SCENARIOS);
const unknown = names.find((name) => !Object.hasOwn(SCENARIOS, name));
if (unknown) throw new Error(`--only: there is no scenario "${unknown}"; choose from ${Object.keys(SCENARIOS)}`);

const rounds = Array.from({ length: Number(options.rounds ?? 2 * names.length) }, (_, index) => ({
  name: names[index % names.length],
  seed: Number(options.seed ?? 1) + index,
}));
const totals = { faults: 0, rows: 0 };

test.concurrent.for(rounds.map(({ name, seed }) => [name, seed] as const))(
  '--only %s --seed %i',
  async ([name, seed]) => {
    const round = new Round(seed);
    try {
      await SCENARIOS[name](round);
      await round.finish();
      totals.faults += round.faults.length;
      totals.rows += round.writer.acknowledged.length;
    } catch (error) {
      console.log(round.story());
      throw error;
    } finally {
      await round.dispose();
    }
  },
);

afterAll(() => console.log(`${totals.faults} faults injected, ${totals.rows} acknowledged rows found again`));
