import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { prepareAgent } from '../support/agent.ts';
import { localSpec, withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

const TOKEN = 'control-plane-secret';
const json =
  (body): RequestListener =>
  (_, response) =>
    response.end(JSON.stringify(body));
const code =
  (status): RequestListener =>
  (_, response) =>
    response.writeHead(status).end();

/** Gives the answers in turn, and the last one from then on. */
async function controlPlane(...answers: RequestListener[]) {
  const requests = [];
  const server = createServer((request, response) => {
    answers[Math.min(requests.length, answers.length - 1)](request, response);
    requests.push({ url: request.url, authorization: request.headers.authorization });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const args = ['-p', `http://127.0.0.1:${server.address().port}/base/`, '-i', 'compute-1'];
  return { requests, wish: { args, env: { NEON_CONTROL_PLANE_TOKEN: TOKEN } } };
}

test('the pull outlasts a reset, garbage, a 502 and a 503, and a refresh pulls again', async () => {
  const agent = await prepareAgent();
  const attached = (name) =>
    json({ status: 'attached', spec: withPort(localSpec({ roles: [{ name }] }), agent.pgPort) });
  const { requests, wish } = await controlPlane(
    (request) => request.socket.resetAndDestroy(),
    (_, response) => response.end('<html>'),
    code(502),
    code(503),
    attached('first'),
    attached('second'),
  );
  await agent.run(wish);
  expect(requests).toEqual(
    Array(5).fill({ url: '/base/compute/api/v2/computes/compute-1/spec', authorization: `Bearer ${TOKEN}` }),
  );
  expect((await agent.request('GET', '/metrics')).body).toContain(
    'compute_ctl_cplane_requests_total{rpc="GetConfig",http_status="503 Service Unavailable"} 1',
  );

  await agent.internal('POST', '/refresh_configuration');
  await expect.poll(() => agent.sql(`SELECT FROM pg_roles WHERE rolname = 'second'`)).toHaveLength(1);
  expect(agent.output).not.toContain(TOKEN);
});

test('an "empty" answer starts an empty agent', async () => {
  const { wish } = await controlPlane(
    json({ status: 'empty', spec: null, compute_ctl_config: { jwks: { keys: [] } } }),
  );
  const agent = await (await prepareAgent()).run({ ...wish, waitFor: 'empty' });
  expect(await agent.status()).toMatchObject({ status: 'empty', mode: null });
});

test.each([
  ['a 404', code(404), 1, 1, /it answered 404/],
  ['"attached" without a spec', json({ status: 'attached', spec: null }), 1, 1, /gives no spec/],
  ['a bad spec', json({ status: 'attached', spec: { mode: 'Leader' } }), 1, 2, /mode: "Leader"/],
  ['a 503 every time', code(503), 5, 1, /it answered 503/],
])('%s ends the agent with the reason, and touches nothing', async (_, answer, tries, exitCode, reason) => {
  const { requests, wish } = await controlPlane(answer);
  const agent = await (await prepareAgent()).run({ ...wish, waitFor: null });
  expect(await agent.exited).toBe(exitCode);
  expect(agent.output).toMatch(reason);
  expect(requests).toHaveLength(tries);
  expect(existsSync(agent.dataDir)).toBe(false);
});

test('a signal ends the wait for a control plane that stalls', async () => {
  const { requests, wish } = await controlPlane(() => undefined);
  const agent = await (await prepareAgent()).run({ ...wish, waitFor: null });
  await waitUntil('it asks', () => requests.length);
  expect(await agent.stop()).toBe(0);
});
