import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { expect } from 'vitest';
import type { Agent } from '../support/agent-process.ts';
import { waitUntil } from '../support/wait.ts';
import { BASE_SPEC, CLUSTER, copyOf, type Round } from './round.ts';

function hangUpOn(round: Round, agent: Agent, request: string, body: string) {
  const socket = connect(agent.httpPort, '127.0.0.1').on('error', () => undefined);
  const head = `${request} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${agent.token}\r\nContent-Length: ${body.length}`;
  socket.write(`${head}\r\n\r\n${body.slice(0, round.random.pick([body.length, body.length, 5]))}`);
  return round.random.moment(30).then(() => void socket.destroy());
}

/** Everything that can be asked of an agent, at once. Half of the rounds have a replica to promote. */
export async function races(round: Round) {
  const { random } = round;
  const args = ['--watch', '--reconcile-schedule=* * * * * *', '--linger=0.5'];
  const source = random.pick([true, false]) ? await round.start({ spec: BASE_SPEC }) : undefined;
  const [first, primary] = source
    ? ['Replica', 'Primary'].map((mode) => copyOf(source.pgPort, mode))
    : [BASE_SPEC, BASE_SPEC];
  const agent = await round.start({ spec: first, args });
  await round.writer.writeTo(agent.pgPort);

  const variant = (spec = random.pick([first, primary])) => {
    const number = random.below(4);
    const settings = { ...CLUSTER.settings, work_mem: `${number + 1}MB`, max_connections: 100 + number };
    const databases = [...CLUSTER.databases, { name: `db_${number}`, owner: 'app' }];
    return agent.configText({ ...spec, cluster: { ...CLUSTER, settings, databases } });
  };
  const ask = (method, path, body?) => round.answer(agent, agent.request(method, path, body));
  const ordinary = {
    configure: () => ask('POST', '/configure', variant()),
    'dry run': () => ask('POST', '/configure?dry_run=true', variant()),
    restart: () => ask('POST', '/restart'),
    promote: () => ask('POST', '/promote', variant(primary)),
    writability: () => ask('POST', '/check_writability'),
    refresh: () => round.answer(agent, agent.internal('POST', '/refresh_configuration')),
    'file change': () => writeFileSync(agent.configFile, variant()),
    'broken file': () => writeFileSync(agent.configFile, '{"spec'),
    'hang up': () =>
      hangUpOn(
        round,
        agent,
        random.pick(['POST /configure', 'POST /restart', 'POST /promote', 'GET /events']),
        variant(),
      ),
  };
  const final = {
    terminate: () => ask('POST', `/terminate?mode=${random.pick(['fast', 'immediate'])}`),
    signal: () => agent.child.kill(random.pick(['SIGTERM', 'SIGINT'])),
  };
  const race = (names: string[], withinMs: number) =>
    Promise.all(
      names.map(async (name) => {
        await random.moment(withinMs);
        round.note(name);
        await { ...ordinary, ...final }[name]();
      }),
    );

  await race(random.some(25, Object.keys(ordinary)), 2500);
  await waitUntil('it is running again', async () => (await agent.status()).status === 'running');
  await race([...random.some(10, Object.keys(ordinary)), ...random.some(3, Object.keys(final))], 500);
  expect(await round.bounded('the exit', agent.exited)).toBe(0);

  await round.run(agent, { spec: first, waitFor: null });
  const { status, mode, error } = await round.outcome(agent);
  if (status === 'failed') {
    expect(error).toMatch(/was promoted/);
    await round.run(agent, { spec: primary });
  } else if (mode === 'Replica') {
    expect((await ask('POST', '/promote', agent.configText(primary))).status).toBe(200);
  }
  await round.expectWhole(agent, primary);
}
