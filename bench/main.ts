// npm run bench [-- NAME...]: the built program against each baseline, as a Markdown table.
import { availableParallelism, cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { testPostgres } from '../test/support/machine.ts';
import { APP, localSpec } from '../test/support/specs.ts';
import { backup } from './backup.ts';
import { newDatabases, newRoles, unchanged, unchangedGrants } from './catalog.ts';
import { TABLE_HEAD } from './compare.ts';
import { importing } from './import.ts';
import { neon } from './neon.ts';
import { patroni } from './patroni.ts';
import { withAgent } from './programs.ts';
import { restart } from './restart.ts';
import { resume } from './resume.ts';
import { idle, status } from './serving.ts';

const BENCHMARKS = {
  neon,
  restart,
  resume,
  patroni,
  unchanged,
  roles: newRoles,
  status,
  idle,
  backup,
  import: importing,
  grants: unchangedGrants,
  databases: newDatabases,
};

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
if (!chosen.every((name) => Object.hasOwn(BENCHMARKS, name))) {
  console.error(`Choose from: ${Object.keys(BENCHMARKS).join(', ')}`);
  process.exit(2);
}

// Like any user's first run, this one leaves the code cache behind.
await withAgent({ spec: localSpec(APP) }, () => sleep(3500));

const machine = `${availableParallelism()} cores of ${cpus()[0].model}`;
console.log(`${machine}, Node ${process.version}, Postgres ${await testPostgres.majorVersion()}\n\n${TABLE_HEAD}`);
for (const name of chosen) await BENCHMARKS[name]();
