// npm run bench [-- [--release] NAME...]: the built program against each baseline, or against the latest release.
import { availableParallelism, cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { testPostgres } from '../test/support/machine.ts';
import { APP, localSpec } from '../test/support/specs.ts';
import { backup } from './backup.ts';
import { newDatabases, newRoles, unchanged, unchangedGrants } from './catalog.ts';
import { PAIRED_HEAD, TABLE_HEAD } from './compare.ts';
import { importing } from './import.ts';
import { neon } from './neon.ts';
import { patroni } from './patroni.ts';
import { CODE_CACHE_MS, withAgent } from './programs.ts';
import { restart } from './restart.ts';
import { resume } from './resume.ts';
import { idle, status } from './serving.ts';

const AGAINST_BASELINES = {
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

const { values, positionals } = parseArgs({ options: { release: { type: 'boolean' } }, allowPositionals: true });
const benchmarks = values.release ? (await import('./release.ts')).AGAINST_RELEASE : AGAINST_BASELINES;
const chosen = positionals.length > 0 ? positionals : Object.keys(benchmarks);
if (!chosen.every((name) => Object.hasOwn(benchmarks, name))) {
  console.error(`Choose from: ${Object.keys(benchmarks).join(', ')}`);
  process.exit(2);
}

// Like any user's first run, this one leaves the code cache behind.
await withAgent({ spec: localSpec(APP) }, () => sleep(CODE_CACHE_MS));

const machine = `${availableParallelism()} cores of ${cpus()[0].model}`;
console.log(`${machine}, Node ${process.version}, Postgres ${await testPostgres.majorVersion()}\n`);
console.log(values.release ? PAIRED_HEAD : TABLE_HEAD);
for (const name of chosen) await benchmarks[name]();
