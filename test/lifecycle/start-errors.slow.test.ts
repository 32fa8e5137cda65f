import { expect, it } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { testPostgres } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';

const version = await testPostgres.majorVersion();
const COLLECTED = ['stderr', 'csvlog', ...(version >= 15 ? ['jsonlog'] : [])];

it.each([
  ...COLLECTED.map((log_destination) => ({ logging_collector: 'on', log_destination })),
  // No destination at all, like syslog, leaves the agent nothing to read.
  { log_destination: '' },
  { log_min_messages: 'panic' },
])("a failed start names Postgres's reason with %j", async (settings) => {
  const spec = localSpec({ settings, pg_hba: ['host all all 127.0.0.1/32 no-such-method'] });
  const agent = await startAgent({ spec, waitFor: 'failed' });
  expect((await agent.status()).error).toContain('invalid authentication method "no-such-method"');
});
