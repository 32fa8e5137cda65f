import { expect, test } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';

test('a waiting agent takes a corrected spec after bad ones', async () => {
  const agent = await startAgent({ spec: null });
  const attempts = [
    [{ storage: { kind: 'archive', url: '/no/such/base.tar' } }, 500, /does not exist/],
    [localSpec({ settings: { shared_preload_libraries: 'no_such_library' } }), 500, /no_such_library/],
    [localSpec({ databases: [{ name: 'shop', owner: 'nobody_here' }] }), 400, /nobody_here/],
  ] as const;
  for (const [spec, status, reason] of attempts) {
    const error = expect.stringMatching(reason);
    expect(await agent.configure(spec)).toMatchObject({ status, body: { error } });
    expect(await agent.status()).toMatchObject({ status: 'empty', mode: null, error });
    expect(agent.postgresProcesses).toEqual([]);
  }

  expect(await agent.configure(localSpec(APP))).toMatchObject({
    status: 200,
    body: { status: 'running', error: null },
  });
  await agent.connect(APP_LOGIN);
  await expect.poll(async () => (await agent.request('GET', '/activity')).body.sees_postgres).toBe(true);
});
