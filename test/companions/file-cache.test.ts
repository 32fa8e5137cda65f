import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { expandState } from '../../src/companions/file-cache/state-store.ts';
import { type Agent, startAgent, startSharedAgent } from '../support/agent.ts';
import { type NeonCluster, startNeonCluster } from '../support/neon/cluster.ts';
import { waitUntil } from '../support/wait.ts';
import { compress } from './support/archives.ts';
import { HttpStore } from './support/http-store.ts';
import { metric } from './support/metrics.ts';

const TOKEN = 'the token of the store';
const ms = expect.any(Number);

let neon: NeonCluster;
let store: HttpStore;
const pathOf = (endpoint: string) => `/${neon.tenantId}/${neon.timelineId}/${endpoint}/lfc_state`;
const specWith = (fields = {}, settings = {}) =>
  neon.spec({
    ...{ endpoint_id: 'ep-own', endpoint_storage_addr: store.address, endpoint_storage_token: TOKEN, ...fields },
    cluster: { settings },
  });

function outcome(agent: Agent, what: 'prewarm' | 'offload') {
  return waitUntil(`the ${what} has ended`, async () => {
    const { body } = await agent.request('GET', `/lfc/${what}`);
    return /^not_|ing$/.test(body.status) ? undefined : body;
  });
}

async function run(agent: Agent, what: 'prewarm' | 'offload', query = '') {
  expect((await agent.request('POST', `/lfc/${what}${query}`)).status).toBe(202);
  return outcome(agent, what);
}

beforeAll(async () => {
  [neon, store] = [await startNeonCluster(), await new HttpStore().start()];
});
beforeEach(() => {
  store.blobs.clear();
  store.requests.length = 0;
});
afterAll(async () => {
  store.stop();
  await neon.stop();
});

describe('on request', () => {
  let agent: Agent;
  beforeAll(async () => {
    agent = await startSharedAgent({ spec: specWith(), pgbin: neon.pgbin });
    expect((await agent.request('GET', '/lfc/prewarm')).body).toEqual({ status: 'not_prewarmed' });
    expect((await agent.request('GET', '/lfc/offload')).body).toEqual({ status: 'not_offloaded' });
  });
  afterAll(() => agent?.stop());

  test('the state goes to the store and back into Postgres', async () => {
    expect(await run(agent, 'prewarm')).toEqual({ status: 'skipped' });
    store.faults = [503];
    const offloaded = { state_query_time_ms: ms, compress_time_ms: ms, state_upload_time_ms: ms };
    expect(await run(agent, 'offload')).toEqual({ status: 'completed', ...offloaded });
    expect(String(await expandState(store.blobs.get(pathOf('ep-own'))))).toBe('cached pages');

    const times = { state_download_time_ms: ms, uncompress_time_ms: ms, prewarm_time_ms: ms };
    expect(await run(agent, 'prewarm')).toEqual({
      status: 'completed',
      total: 12,
      prewarmed: 11,
      skipped: 1,
      ...times,
    });
    expect(String(Buffer.from(agent.readDataFile('prewarmed').trim(), 'hex'))).toBe('cached pages');
    expect(new Set(store.requests.map(({ headers }) => headers.authorization))).toEqual(new Set([`Bearer ${TOKEN}`]));
  });

  test('from_endpoint picks the state of another endpoint, and nothing else', async () => {
    store.blobs.set(pathOf('ep-other'), compress(Buffer.alloc(300_000, 7)));
    expect(await run(agent, 'prewarm', '?from_endpoint=ep-other')).toMatchObject({ total: 300_000 });
    expect((await agent.request('POST', '/lfc/prewarm?from_endpoint=..')).status).toBe(400);
  });

  test('a failure is reported and counted', async () => {
    store.blobs.set(pathOf('ep-own'), Buffer.from('<html>'));
    expect(await run(agent, 'prewarm')).toEqual({ status: 'failed', error: expect.stringContaining('not compressed') });
    store.faults = [401];
    expect(await run(agent, 'offload')).toEqual({ status: 'failed', error: expect.stringContaining('answered 401') });
    expect(await metric(agent, 'compute_ctl_lfc_prewarm_errors_total')).toBe(1);
    expect(await metric(agent, 'compute_ctl_lfc_offload_errors_total')).toBe(1);
    expect(agent.output).not.toContain(TOKEN);
  });

  test('a second request is turned away, and a download can be cancelled', async () => {
    const release = store.hold();
    for (const path of ['/lfc/prewarm', '/lfc/offload']) {
      expect([(await agent.request('POST', path)).status, (await agent.request('POST', path)).status]).toEqual([
        202, 429,
      ]);
    }
    expect((await agent.request('DELETE', '/lfc/prewarm')).status).toBe(202);
    expect(await outcome(agent, 'prewarm')).toEqual({ status: 'cancelled' });
    release();
    expect(await outcome(agent, 'offload')).toMatchObject({ status: 'completed' });
  });

  test('cancelling ends the work in Postgres and allows another prewarm; an empty cache is not saved', async () => {
    await agent.configure(specWith({}, { 'neon.stand_in_prewarm_seconds': 600, 'neon.stand_in_cache_state': '' }));
    expect(await run(agent, 'offload')).toEqual({ status: 'skipped' });
    store.blobs.set(pathOf('ep-own'), compress(Buffer.from('pages')));
    await agent.request('POST', '/lfc/prewarm');
    const sleepers = () => agent.sql("SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
    await expect.poll(sleepers).toHaveLength(1);
    await agent.request('DELETE', '/lfc/prewarm');
    expect(await outcome(agent, 'prewarm')).toEqual({ status: 'cancelled' });
    expect(await sleepers()).toEqual([]);

    await agent.configure(specWith({}, { 'neon.stand_in_prewarm_seconds': 0 }));
    expect(await run(agent, 'prewarm')).toMatchObject({ status: 'completed', total: 5 });
  });
});

test('autoprewarm runs once, and regular offloads wait for a prewarm that succeeds', async () => {
  store.faults = [403];
  const spec = specWith({ autoprewarm: true, offload_lfc_interval_seconds: 1 });
  const agent = await startAgent({ spec, pgbin: neon.pgbin });
  expect(await outcome(agent, 'prewarm')).toMatchObject({ status: 'failed' });
  await agent.configure(spec);
  await agent.sql('SELECT pg_sleep(1.5)');
  expect(store.requests.map(({ method }) => method)).toEqual(['GET']);

  await run(agent, 'prewarm');
  await expect.poll(() => store.blobs.has(pathOf('ep-own'))).toBe(true);
});

test('a replica is promoted only after a prewarm has ended', async () => {
  const agent = await startAgent({ spec: null, pgbin: neon.pgbin });
  expect((await agent.request('POST', '/lfc/prewarm')).status).toBe(412);
  await agent.configure(specWith({ mode: 'Replica' }));
  const promote = async () =>
    (await agent.request('POST', '/promote', { spec: specWith({}, { port: agent.pgPort }) })).body;
  expect(await promote()).toEqual({ status: 'failed', error: expect.stringContaining('not prewarmed') });
  const release = store.hold();
  await agent.request('POST', '/lfc/prewarm');
  expect(await promote()).toEqual({ status: 'failed', error: expect.stringContaining('is prewarming') });
  release();
  await outcome(agent, 'prewarm');
  expect(await promote()).toMatchObject({ status: 'completed' });
});
