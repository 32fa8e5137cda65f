// npm run test:faults [-- --rounds N --seed N --only SCENARIO --jobs N]
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { parseArgs } from 'node:util';

const text = { type: 'string' };
const { values } = parseArgs({ options: { rounds: text, seed: text, only: text, jobs: text } });
for (const name of ['rounds', 'seed', 'jobs']) {
  if (!/^[1-9]\d*$/.test(values[name] ?? '1')) throw new Error(`--${name} must be a whole number above 0`);
}
const root = join(import.meta.dirname, '..');
const args = [join(root, 'node_modules/vitest/vitest.mjs'), 'run', '--config', 'test/faults/vitest.config.ts'];
const env = { ...process.env, FAULT_OPTIONS: JSON.stringify(values) };
process.exitCode = spawnSync(process.execPath, args, { cwd: root, env, stdio: 'inherit' }).status ?? 1;
