import { Validator } from '@seriousme/openapi-schema-validator';
import formats from 'ajv-formats';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { untilSuspendable } from '../activity/watching.ts';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { testPostgres } from '../support/machine.ts';
import { APP, localSpec, withPort } from '../support/specs.ts';

const ajv = formats(new Ajv2020({ strict: false }));
let agent: Agent;
let description;

beforeAll(async () => {
  agent = await startSharedAgent({ spec: null });
  description = (await agent.request('GET', '/openapi.json')).body;
});
afterAll(() => agent.dispose());

/** Stricter than the description, which leaves room for later fields: today's must all be in it. */
function mismatches(schema: object, value: unknown) {
  const closed = JSON.parse(JSON.stringify({ ...schema, components: description.components }), (_, part) =>
    part?.type === 'object' && part.properties ? { additionalProperties: false, ...part } : part,
  );
  return ajv.validate(closed, value) ? [] : ajv.errors;
}

test('the description is valid OpenAPI 3.1', async () => {
  const validator = new Validator();
  expect(await validator.validate(description)).toEqual({ valid: true });
  expect(validator.version).toBe('3.1');
  expect(description.paths['/status'].get.security).toEqual([{ token: [] }]);
  expect(description.paths['/healthz'].get.security).toEqual([]);
});

test('every operation answers as it is described', async () => {
  // The first is followed in client.test.ts, and the second is what the test above checks.
  const called = new Set(['get /events', 'get /openapi.json']);
  async function call(status: number, line: string, body?: object) {
    const [method, url] = line.split(' ');
    const { pathname, searchParams } = new URL(url, agent.url);
    const path = pathname.replace(/^\/extension_server\/.*/, '/extension_server/{name}');
    const operation = description.paths[path][method];
    called.add(`${method} ${path}`);
    expect(operation.parameters.map(({ name }) => name)).toEqual(expect.arrayContaining([...searchParams.keys()]));
    if (body) expect(mismatches(operation.requestBody.content['application/json'].schema, body), line).toEqual([]);

    const answer = await agent[operation.servers ? 'internal' : 'request'](method.toUpperCase(), url, body);
    expect(answer.status, `${line}: ${JSON.stringify(answer.body)}`).toBe(status);
    const { content } = operation.responses[status] ?? (status >= 400 && operation.responses.default);
    const type = answer.headers['content-type']?.split(';')[0];
    expect(Object.keys(content ?? {}), line).toEqual(answer.body === '' ? [] : [type]);
    if (type === 'application/json') expect(mismatches(content[type].schema, answer.body), line).toEqual([]);
  }
  const config = (cluster: object) => ({ spec: withPort(localSpec(cluster), agent.pgPort) });

  for (const path of ['/status', '/activity', '/healthz', '/metrics.json']) await call(200, `get ${path}`);
  await call(503, 'get /readyz');
  await call(412, 'post /restart');
  await call(400, 'post /configure', { spec: {} });
  await call(200, 'post /configure?dry_run=true', config(APP));
  await call(200, 'post /configure', config(APP));
  await call(200, 'post /configure?dry_run=true', config({ roles: [{ name: 'new' }], settings: { jit: false } }));
  await call(200, 'post /restart');

  const reads = '/status /activity /readyz /metrics /metrics.json /dbs_and_roles /insights /lfc/prewarm /lfc/offload';
  for (const path of reads.split(' ')) await call(200, `get ${path}`);
  for (const path of '/ /primary /leader /master /read-write /read-only /health'.split(' '))
    await call(200, `get ${path}`);
  await call(503, 'get /replica?lag=1MB');
  for (const path of ['/spec', '/export']) await call(200, `get ${path}`);
  await call(409, 'post /suspend');
  await call(200, 'post /resume');
  await call(200, 'post /check_writability');
  await call(201, 'post /extensions', { extension: 'plpgsql', database: 'app', version: '1.0' });
  await call(201, 'post /grants', { database: 'app', schema: 'public', role: 'app', privileges: ['USAGE'] });
  const hasPgDump = testPostgres.program('pg_dump') !== undefined;
  await call(hasPgDump ? 200 : 501, 'get /database_schema?database=app');
  await call(412, 'post /extension_server/anon?is_library=false');
  await call(500, 'get /autoscaling_metrics');
  await call(202, 'delete /lfc/prewarm');
  await call(202, 'post /lfc/prewarm');
  await call(202, 'post /lfc/offload');
  for (const path of ['/lfc/prewarm', '/lfc/offload']) await call(200, `get ${path}`);
  await call(500, 'post /promote', { ...config(APP), wal_flush_lsn: '0/0' });
  await call(200, 'post /configure', { spec: { ...config(APP).spec, suspend_timeout_seconds: 1 } });
  await untilSuspendable(agent);
  await call(200, 'post /suspend');
  await call(200, 'post /terminate?mode=fast');
  await call(201, 'post /terminate');
  await call(412, 'post /refresh_configuration');

  const described = Object.entries(description.paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method} ${path}`),
  );
  expect([...called].sort()).toEqual(described.sort());
});
