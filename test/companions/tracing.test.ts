import { expect, onTestFinished, test } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { APP, localSpec } from '../support/specs.ts';
import { HttpStore } from './support/http-store.ts';

const [TRACE, PARENT] = ['0af7651916cd43dd8448eb211c80319c', 'b7ad6b7169203331'];
const traceparent = `00-${TRACE}-${PARENT}-01`;

async function startReceiver() {
  const receiver = await new HttpStore().start();
  onTestFinished(() => receiver.stop());
  const env = { OTEL_EXPORTER_OTLP_ENDPOINT: `http://${receiver.address}`, OTEL_SDK_DISABLED: undefined };
  const spans = () =>
    receiver.requests
      .flatMap(({ body }) => JSON.parse(String(body)).resourceSpans)
      .flatMap(({ scopeSpans }) => scopeSpans)
      .flatMap((scope) => scope.spans);
  const bytes = () => Buffer.concat(receiver.requests.map(({ body }) => body));
  return { receiver, env, jsonEnv: { ...env, OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json' }, spans, bytes };
}

test("the start is traced under TRACEPARENT: its phases, and the catalog's SQL without secrets", async () => {
  const { jsonEnv, spans, bytes } = await startReceiver();
  const env = { ...jsonEnv, TRACEPARENT: traceparent, OTEL_SERVICE_NAME: 'our-name' };
  await (await startAgent({ spec: localSpec(APP), env })).stop();

  const start = spans().find(({ name }) => name === 'start');
  expect(start).toMatchObject({ traceId: TRACE, parentSpanId: PARENT });
  const phases = spans().filter(({ parentSpanId }) => parentSpanId === start.spanId);
  expect(phases.map(({ name }) => name)).toEqual(expect.arrayContaining(['initdb', 'start_postgres', 'config']));
  const config = phases.find(({ name }) => name === 'config');
  const sql = spans()
    .filter(({ parentSpanId }) => parentSpanId === config.spanId)
    .flatMap(({ attributes }) => attributes.filter(({ key }) => key === 'db.query.text'))
    .map(({ value }) => value.stringValue);
  expect(sql).toContainEqual(expect.stringMatching(/CREATE ROLE "app".*PASSWORD '\*+'/));
  expect(sql).toContainEqual(expect.stringContaining('CREATE DATABASE "app"'));
  expect(String(bytes())).not.toContain(APP.roles[0].encrypted_password.slice(-20));
  expect(String(bytes())).toContain('our-name');
});

test("a start by /configure takes the request's context, and a failure marks its span", async () => {
  const { jsonEnv, spans } = await startReceiver();
  const agent = await startAgent({ spec: null, env: jsonEnv });
  const body = agent.configText(localSpec({ settings: { work_mem: 'plenty' } }));
  await agent.request('POST', '/configure', body, { traceparent });
  await agent.stop();
  expect(spans().find(({ name }) => name === 'start')).toMatchObject({
    traceId: TRACE,
    parentSpanId: PARENT,
    status: { code: 2, message: expect.stringContaining('work_mem') },
  });
});

test('protobuf is the default, and a receiver that never answers does not keep the agent from exiting', async () => {
  const { receiver, env, bytes } = await startReceiver();
  receiver.hold();
  const patience = {
    OTEL_EXPORTER_OTLP_TIMEOUT: '600000',
    OTEL_BSP_EXPORT_TIMEOUT: '600000',
    OTEL_BSP_SCHEDULE_DELAY: '1',
  };
  const agent = await startAgent({ spec: localSpec(), env: { ...env, ...patience, TRACEPARENT: traceparent } });
  await expect.poll(() => bytes().includes(Buffer.from(TRACE, 'hex'))).toBe(true);
  expect(receiver.requests[0]).toMatchObject({
    path: '/v1/traces',
    headers: { 'content-type': 'application/x-protobuf' },
  });
  expect(await agent.stop()).toBe(0);
});
