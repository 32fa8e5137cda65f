// npm run soak [-- MINUTES]: pgbench, a /configure each second and steady /status polling, watching for growth.
import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import type { Agent } from '../test/support/agent-process.ts';
import { testPostgres } from '../test/support/machine.ts';
import { APP, localSpec } from '../test/support/specs.ts';
import { configure, residentMegabytes, withAgent } from './programs.ts';

const minutes = Number(process.argv[2] ?? 10);
const pgbenchProgram = testPostgres.program('pgbench');
if (!pgbenchProgram || !(minutes >= 1)) throw new Error('the soak needs pgbench, and at least a minute');

function pgbench(agent: Agent, ...args: string[]) {
  return promisify(execFile)(pgbenchProgram, [...args, `postgresql://app:app-password@127.0.0.1:${agent.pgPort}/app`]);
}

/** Each one changes a setting, alters the role that pgbench uses, adds a role and deletes another. */
function specNumber(number: number) {
  const app = { ...APP.roles[0], options: [{ name: 'CONNECTION LIMIT', value: 50 + (number % 2) }] };
  return localSpec(
    { ...APP, roles: [app, { name: `guest_${number}` }], settings: { work_mem: `${4 + (number % 4)}MB` } },
    { operation_uuid: `soak-${number}`, delta_operations: [{ action: 'delete_role', name: `guest_${number - 1}` }] },
  );
}

await withAgent({ spec: specNumber(0) }, async (agent) => {
  await pgbench(agent, '--initialize', '--scale=5');
  let isOver = false;
  const load = pgbench(agent, '--client=4', `--time=${minutes * 60}`).finally(() => (isOver = true));
  const every = async (ms: number, work: (count: number) => Promise<unknown>) => {
    let count = 0;
    while (!isOver) await Promise.all([work(++count), Promise.race([sleep(ms), load])]);
    return count;
  };

  console.log('| Minute | Memory, MB | Descriptors | Connections |\n| --- | --- | --- | --- |');
  const report = async (count: number) => {
    const { pid } = agent.child;
    const connections = await agent.sql(`SELECT FROM pg_stat_activity WHERE application_name LIKE 'compute\\_ctl%'`);
    const figures = [residentMegabytes(pid).toFixed(1), readdirSync(`/proc/${pid}/fd`).length, connections.length];
    console.log(`| ${count - 1} | ${figures.join(' | ')} |`);
  };
  const poll = async () => {
    const { status, error } = await agent.status();
    if (!/^(running|configuration)$/.test(status) || error) throw new Error(`the compute is ${status}: ${error}`);
  };
  const [{ stdout }, specs, polls] = await Promise.all([
    load,
    every(1000, (number) => configure(agent, agent.configText(specNumber(number)))),
    every(50, poll),
    every(60_000, report),
  ]);
  console.log(
    `\n${specs} specs applied, ${polls} polls answered\n${stdout.match(/^number of .*transactions.*/gm).join('\n')}`,
  );
});
