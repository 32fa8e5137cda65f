import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { AgentClient, AgentError, type AgentEvent, UnreachableError } from '../../src/index.ts';
import { startAgent } from '../support/agent.ts';
import { freePort, PROGRAM, testNode } from '../support/machine.ts';
import { APP } from '../support/specs.ts';

async function serve(listener: RequestListener): Promise<string> {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

test('a control plane takes a compute through its life, and an autoscaler follows by events', async () => {
  const agent = await startAgent({ spec: null });
  const client = new AgentClient({ url: agent.url, token: agent.token });
  const events: AgentEvent[] = [];
  const following = (async () => {
    for await (const event of client.events()) events.push(event);
  })();
  await expect.poll(() => events).not.toEqual([]);

  const refusal = await client.restart().catch((error) => error);
  expect(refusal).toBeInstanceOf(AgentError);
  expect(refusal).toMatchObject({ status: 412, message: 'invalid compute status: empty' });

  const cluster = { ...APP, settings: { port: agent.pgPort } };
  const spec = { storage: { kind: 'local' as const }, cluster, suspend_timeout_seconds: 1 };
  expect(await client.configure({ spec })).toMatchObject({ status: 'running', mode: 'Primary' });
  expect((await client.plan(spec)).steps).toEqual([]);
  expect((await client.startMetrics()).initdb_ms).toBeGreaterThan(0);
  await expect(client.promote({ spec })).rejects.toBeInstanceOf(AgentError);
  await expect.poll(() => events.some((event) => event.type === 'activity' && event.activity.suspendable)).toBe(true);
  expect(await client.suspend()).toMatchObject({ status: 'suspended' });
  expect(await client.terminate('immediate')).toEqual({ lsn: null });

  await following;
  const states = events.flatMap((event) => (event.type === 'status' ? event.status.status : []));
  expect([...new Set(states)]).toEqual([
    'empty',
    'configuration_pending',
    'init',
    'running',
    'configuration',
    'suspending',
    'suspended',
    'termination_pending_immediate',
    'terminated',
  ]);
});

test('a plan is never sent to an agent that would take it for a real run', async () => {
  const requests: string[] = [];
  const url = await serve((request, response) => {
    requests.push(`${request.method} ${request.url}`);
    const none = { tenant: null, timeline: null, last_active: null, error: null };
    response.end(JSON.stringify({ start_time: '2030-01-01T00:00:00Z', status: 'running', ...none }));
  });
  await expect(new AgentClient({ url: `${url}/computes/a` }).plan({})).rejects.toThrow('a compute-agent?');
  expect(requests).toEqual(['GET /computes/a/status']);
});

test('if_idle is never sent to an agent that would ignore it', async () => {
  const requests: string[] = [];
  const url = await serve((request, response) => {
    requests.push(`${request.method} ${request.url}`);
    response.writeHead(404).end();
  });
  await expect(new AgentClient({ url }).terminateIfIdle()).rejects.toThrow('cannot terminate only if idle');
  expect(requests).toEqual(['GET /suspend']);
});

test('silence, a proxy in trouble and a closed port are told apart', async () => {
  const silent = new AgentClient({ url: await serve(() => undefined), timeoutMs: 50 });
  await expect(silent.status()).rejects.toThrow('GET /status timed out after 0.05 s');
  await expect(silent.events().next()).rejects.toThrow('GET /events timed out');
  await expect(silent.status({ signal: AbortSignal.abort(new Error('enough')) })).rejects.toThrow('enough');

  const proxy = new AgentClient({ url: await serve((_, response) => response.writeHead(502).end('<html>')) });
  await expect(proxy.status()).rejects.toMatchObject({ status: 502, message: 'HTTP 502 Bad Gateway' });
  await expect(new AgentClient({ url: `http://127.0.0.1:${await freePort()}` }).status()).rejects.toThrow(
    UnreachableError,
  );
});

test('leaving the loop of events hangs up', async () => {
  const agent = await startAgent({ spec: null });
  const status = JSON.stringify(await agent.status());
  let isOpen = false;
  const url = await serve((_, response) => {
    isOpen = true;
    response.on('close', () => (isOpen = false)).write(`event: newer\ndata: 1\n\nevent: status\ndata: ${status}\n\n`);
  });
  let first;
  for await (const event of new AgentClient({ url }).events()) {
    first = { event, isOpen };
    break;
  }
  expect(first).toEqual({ event: { type: 'status', status: JSON.parse(status) }, isOpen: true });
  await expect.poll(() => isOpen).toBe(false);
});

test('importing the package starts nothing', () => {
  const script = `
    const before = process.eventNames().length;
    const library = await import(${JSON.stringify(join(dirname(PROGRAM), 'index.js'))});
    const started = process.getActiveResourcesInfo().filter((kind) => !/Req/.test(kind));
    console.log(JSON.stringify([started, process.eventNames().length - before, library.parseConfig({ spec: null })]));`;
  const output = execFileSync(testNode, ['--input-type=module', '-e', script], { encoding: 'utf8', timeout: 60_000 });
  expect(JSON.parse(output)).toEqual([[], 0, { spec: null, jwks: [] }]);
});
