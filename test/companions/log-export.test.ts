import { describe, expect, test } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort } from '../support/machine.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { failuresOf, metric } from './support/metrics.ts';
import { rsyslogd, startRsyslog } from './support/rsyslog.ts';

const exportingTo = (port: number, cluster: object = APP) =>
  localSpec(cluster, { logs_export_host: `127.0.0.1:${port}` });

test.runIf(available('rsyslog', rsyslogd))(
  'the log reaches rsyslog from first line to last, and follows a move',
  async () => {
    const [firstPort, secondPort] = [await freePort(), await freePort()];
    const agent = await startAgent({ spec: exportingTo(firstPort) });
    await expect.poll(() => failuresOf(agent, 'log_export')).toBeGreaterThan(0);
    const [first, second] = [startRsyslog(firstPort), startRsyslog(secondPort)];
    const arrival = (at: typeof first, text: string) =>
      waitUntil(`${text} has arrived`, () => at.messages().find((message) => message.text.includes(text)));
    expect(await arrival(first, 'ready to accept')).toMatchObject({
      version: '1',
      priority: 'local0.info',
      application: 'postgres',
    });

    const client = await agent.connect(APP_LOGIN);
    await client.query("CREATE ROLE\nzoë PASSWORD 'hunter2'").catch(() => undefined);
    const error = await arrival(first, 'permission denied');
    expect(error.priority).toBe('local0.warning');
    expect(error.text).toMatch(/STATEMENT: {2}CREATE ROLE#012.*zoë PASSWORD '\*+'/);

    await agent.configure(exportingTo(secondPort));
    await client.query('SELECT moved').catch(() => undefined);
    await arrival(second, '"moved" does not exist');
    await agent.stop();
    await arrival(second, 'database system is shut down');
    expect(JSON.stringify(first.messages())).not.toContain('moved');
  },
);

describe('log export', () => {
  test('a dead collector holds up nothing: the queue overflows, and that is counted', async () => {
    const agent = await startAgent({ spec: exportingTo(await freePort()), args: ['--log-level', 'warn'] });
    await agent.sql("DO $$ BEGIN FOR i IN 1..100 LOOP RAISE LOG '%', repeat('word ', 10000); END LOOP; END $$");
    await expect.poll(() => metric(agent, 'compute_agent_log_export_dropped_total')).toBeGreaterThan(0);

    await agent.configure(exportingTo(await freePort(), { settings: { log_destination: 'csvlog' } }));
    await expect.poll(() => agent.output).toContain('the agent sees no log to export');
    expect(await agent.stop()).toBe(0);
  });
});
