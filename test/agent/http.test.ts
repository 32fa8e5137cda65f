import { once } from 'node:events';
import { connect } from 'node:net';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

let agent: Agent;
let slowClients: ReturnType<typeof send>[];

/** Sends raw bytes, and collects the answer. */
function send(text: string) {
  const socket = connect(agent.httpPort, '127.0.0.1').on('error', () => undefined);
  const client = { socket, answer: '', closed: once(socket, 'close').catch(() => undefined) };
  socket.on('data', (bytes) => (client.answer += bytes)).write(text);
  return client;
}

async function firstLine(text: string) {
  const client = send(text);
  const line = await waitUntil('it answers', () => /^.*(?=\r\n)/.exec(client.answer)?.[0]);
  client.socket.destroy();
  return line;
}

const post = (headers: string) => `POST /configure HTTP/1.1\r\nHost: agent\r\n${headers}\r\n\r\n`;

beforeAll(async () => {
  agent = await startSharedAgent({ spec: null });
  slowClients = [send(''), send('GET /status HTTP/1.1\r\nHost: ag')];
});
afterAll(() => agent.dispose());

test('an unknown path is 404 and a wrong method 405, as JSON', async () => {
  expect(await agent.request('POST', '/nowhere', '{')).toMatchObject({
    status: 404,
    body: { error: expect.any(String) },
  });
  expect(await agent.request('GET', '/configure')).toMatchObject({ status: 405, headers: { allow: 'POST' } });
  expect(await agent.request('PUT', '/status')).toMatchObject({ status: 405, body: { error: expect.any(String) } });
  expect(await agent.internal('POST', '/extension_server/%zz')).toMatchObject({
    status: 400,
    body: { error: expect.any(String) },
  });
});

test.for([
  ['HEAD', '/healthz', 200, undefined],
  ['HEAD', '/events', 405, 'GET'],
  ['OPTIONS', '/', 503, undefined],
  ['OPTIONS', '/healthz', 405, 'GET'],
  ['PUT', '/', 405, 'GET'],
  ['PATCH', '/lfc/prewarm', 405, 'GET, POST, DELETE'],
  ['PUT', '/nowhere', 404, undefined],
  ['GET', '/%73tatus?any=query', 200, undefined],
  ['GET', '/status/', 404, undefined],
  ['GET', '//status', 404, undefined],
  ['GET', '/constructor', 404, undefined],
] as const)('%s %s is %i', async ([method, path, status, allow]) => {
  const answer = await agent.request(method, path);
  expect([answer.status, answer.headers.allow]).toEqual([status, allow]);
});

test('a path wants a token however it is spelled', async () => {
  for (const path of ['/%73tatus', '/lfc%2Fprewarm']) expect((await fetch(agent.url + path)).status).toBe(400);
});

test('X-Request-Id is echoed, or made up', async () => {
  const idOf = async (path, headers = {}) =>
    (await agent.request('GET', path, undefined, headers)).headers['x-request-id'];
  expect(await idOf('/status', { 'x-request-id': 'abc' })).toBe('abc');
  expect(await idOf('/nowhere', { 'x-request-id': 'abc' })).toBe('abc');
  expect(await idOf('/status')).not.toBe(await idOf('/status'));
});

test.each(['application/json', 'application/x-www-form-urlencoded', 'text/plain; charset=latin1', 'nonsense'])(
  'a body is JSON when it comes as %s',
  async (type) => {
    const answer = await agent.request(
      'POST',
      '/configure?dry_run=true',
      { spec: localSpec() },
      { 'content-type': type },
    );
    expect(answer).toMatchObject({ status: 200, body: { steps: [{ action: 'start' }] } });
  },
);

test.each([
  [undefined, /the document is empty/],
  ['{"spec": ', /not valid JSON/],
  [{ spec: null }, /spec: is required/],
  [{ spec: localSpec({ roles: [{}], databases: 1 }) }, /cluster.roles\[0\].name.*\n.*cluster.databases/],
])('the body %j is refused by its cause', async (body, reason) => {
  expect(await agent.request('POST', '/configure', body)).toMatchObject({
    status: 400,
    body: { error: expect.stringMatching(reason) },
  });
  expect(await agent.status()).toMatchObject({ status: 'empty', error: null });
});

test('a body is not waited for without a token, nor past the limit', async () => {
  expect(await firstLine(post('Content-Length: 1000'))).toContain('400');
  expect(await firstLine(post('Content-Length: 1000\r\nAuthorization: Bearer wrong'))).toContain('401');
  expect(await firstLine(post(`Content-Length: ${17 << 20}\r\nAuthorization: Bearer ${agent.token}`))).toContain('413');
});

test('clients that send nothing, or half a request, are cut off', async () => {
  await Promise.all(slowClients.map(({ closed }) => closed));
  expect(slowClients.map(({ answer }) => answer)).toEqual(Array(2).fill(expect.stringContaining('408')));
});
