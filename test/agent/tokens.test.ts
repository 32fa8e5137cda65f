import { createHmac, generateKeyPairSync, sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ROUTES } from '../../src/http/routes/table.ts';
import { call } from '../support/agent-process.ts';
import { type Agent, startAgent, startSharedAgent } from '../support/agent.ts';

const HEALTH_ROUTES = '/ /primary /leader /master /read-write /replica /read-only /health';
const PUBLIC_ROUTES = `/healthz /readyz /metrics /autoscaling_metrics ${HEALTH_ROUTES}`
  .split(' ')
  .map((path) => `GET ${path}`);

const ed = generateKeyPairSync('ed25519');
const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
const stranger = generateKeyPairSync('ed25519');
const jwk = ({ publicKey }) => publicKey.export({ format: 'jwk' });
const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
const inSeconds = (seconds) => Math.floor(Date.now() / 1000) + seconds;

function token(claims, alg = 'EdDSA', signer = (text) => sign(null, text, ed.privateKey)) {
  const text = `${encode({ alg, typ: 'JWT' })}.${encode(claims)}`;
  return `${text}.${signer(Buffer.from(text)).toString('base64url')}`;
}

const OURS = { compute_id: 'compute-1' };
const ADMIN = { scope: 'compute_ctl:admin' };
const args = ['--compute-id', 'compute-1'];
let agent: Agent;

beforeAll(async () => {
  const keys = [{ kty: 'OKP', crv: 'Ed25519', x: 'unreadable' }, { kty: 'oct', k: 'c2VjcmV0' }, jwk(rsa), jwk(ed)];
  agent = await startSharedAgent({ spec: null, config: { jwks: { keys } }, args, env: { INSTANCE_ID: 'x' } });
});
afterAll(() => agent.dispose());

const statusWith = async (bearer, to = agent) =>
  (await to.request('GET', '/status', undefined, { authorization: `Bearer ${bearer}` })).status;
const hmac = (secret) => (text) => createHmac('sha256', secret).update(text).digest();

test.each([
  ['EdDSA for this compute', token(OURS), 200],
  ['RS256 for this compute', token(OURS, 'RS256', (text) => sign('sha256', text, rsa.privateKey)), 200],
  ['one that has not expired', token({ ...OURS, exp: inSeconds(3600) }), 200],
  ['an admin with the audience', token({ ...ADMIN, aud: 'compute' }), 200],
  ['an admin with the audience in a list', token({ ...ADMIN, aud: ['other', 'compute'] }), 200],
  ['an admin without the audience', token({ ...ADMIN, ...OURS, aud: 'computer' }), 401],
  ['an expired one', token({ ...OURS, exp: inSeconds(-65) }), 401],
  ['one from a clock that is ahead', token({ ...OURS, nbf: inSeconds(55) }), 200],
  ['one for tomorrow', token({ ...OURS, nbf: inSeconds(86_400) }), 401],
  ["a stranger's signature", token(OURS, 'EdDSA', (text) => sign(null, text, stranger.privateKey)), 401],
  ['alg none', token(OURS, 'none', () => Buffer.alloc(0)), 401],
  [
    'an HMAC made from the public key',
    token(OURS, 'HS256', hmac(rsa.publicKey.export({ type: 'spki', format: 'pem' }))),
    401,
  ],
  ['an HMAC made from a symmetric key in the set', token(OURS, 'HS256', hmac('secret')), 401],
  ['something that is no token', 'letmein', 401],
  ['another compute', token({ compute_id: 'compute-2' }), 403],
  ['no compute at all', token({}), 403],
  ['nothing', '', 400],
])('%s', async (_, bearer, status) => {
  // The second answer comes from the memory of the first.
  expect([await statusWith(bearer), await statusWith(bearer)]).toEqual([status, status]);
});

test('a token that was accepted is refused a minute after it expires', async () => {
  let bearer;
  await expect.poll(() => statusWith((bearer = token({ ...OURS, exp: inSeconds(-58) })))).toBe(200);
  await expect.poll(() => statusWith(bearer)).toBe(401);
});

test.each(ROUTES.map(({ method, path }) => [method, path]))(
  '%s %s is closed unless it is on the public list',
  async (method, path) => {
    const { status } = await call(method, agent.url + path, undefined, {});
    const isInternal = ROUTES.some((route) => route.path === path && route.access === 'internal');
    if (PUBLIC_ROUTES.includes(`${method} ${path}`)) expect([400, 401, 403]).not.toContain(status);
    else expect(status).toBe(isInternal ? 404 : 400);
    if (isInternal || PUBLIC_ROUTES.includes(`${method} ${path}`)) return;
    expect((await call(method, agent.url + path, undefined, { authorization: 'Bearer wrong' })).status).toBe(401);
    expect((await agent.internal(method, path)).status).toBe(404);
  },
);

test('new keys in the config replace the old, and what they had verified', async () => {
  const own = await startAgent({ spec: null, config: { jwks: { keys: [jwk(ed)] } }, args });
  expect(await statusWith(token(OURS), own)).toBe(200);
  writeFileSync(own.configFile, JSON.stringify({ compute_ctl_config: { jwks: { keys: [jwk(stranger)] } } }));
  await own.internal('POST', '/refresh_configuration');
  await expect.poll(() => statusWith(token(OURS), own)).toBe(401);
  expect(
    await statusWith(
      token(OURS, 'EdDSA', (text) => sign(null, text, stranger.privateKey)),
      own,
    ),
  ).toBe(200);
});
