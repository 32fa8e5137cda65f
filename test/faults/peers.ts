import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { expect } from 'vitest';
import type { Agent } from '../support/agent-process.ts';
import { freePort } from '../support/machine.ts';
import { startNeonCluster } from '../support/neon/cluster.ts';
import { BACKUP_FAULTS, FAULTS } from '../support/neon/faults.ts';
import { APP, withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { expectNoSlot } from './kills.ts';
import { BASE_SPEC, copyOf, type Round, STORAGE_TOKEN } from './round.ts';
import { strike } from './strike.ts';

const TERMINATES_WITHIN_MS = 2000;

async function terminateWhileStalled(round: Round, agent: Agent) {
  round.note('/terminate during a stall');
  const began = performance.now();
  expect((await agent.request('POST', '/terminate?mode=immediate')).status).toBe(200);
  expect(performance.now() - began).toBeLessThan(TERMINATES_WITHIN_MS);
  expect(await agent.exited).toBe(0);
}

/** The stand-in keeps no WAL, so no row can be looked for here. */
export async function faultyNeonStorage(round: Round) {
  const { random } = round;
  const neon = await startNeonCluster({ token: STORAGE_TOKEN, protocol: random.pick(['libpq', 'grpc']) });
  round.afterwards(() => neon.stop());
  const [pageserver] = neon.pageservers;
  const spec = neon.spec({ cluster: APP });
  const wish = { spec, pgbin: neon.pgbin, waitFor: null };

  pageserver.backupFaults.always = 'stall';
  const agent = await round.start(wish);
  await waitUntil('the download stalls', () => pageserver.backups.length);
  await terminateWhileStalled(round, agent);
  pageserver.backupFaults.clear();

  await round.run(agent, wish);
  await strike(round, agent, 'a start on Neon storage', 900);

  const backupFaults = random.some(
    2,
    BACKUP_FAULTS.filter((fault) => fault !== 'stall'),
  );
  pageserver.backupFaults.next(...backupFaults);
  for (const fault of backupFaults) round.note(`pageserver: ${fault}`);
  for (const safekeeper of neon.safekeepers.slice(random.below(3))) {
    safekeeper.faults.always = random.pick(FAULTS);
    round.note(`safekeeper: ${safekeeper.faults.always}`);
  }
  neon.build.failNextSyncs(random.pick(['fail', 'garbage']));
  await round.run(agent, { ...wish, waitFor: 'running' });
  await round.expectConverged(agent, spec);
  await round.bounded('a stop', agent.stop());
}

async function listen(round: Round, onConnection: (client: Socket) => void) {
  const sockets = new Set<Socket>();
  const server = createServer((client) => {
    sockets.add(client.on('error', () => undefined));
    onConnection(client);
  });
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  round.afterwards(() => [...sockets].map((socket) => socket.destroy()) && server.close());
  return port;
}

export async function faultySource(round: Round) {
  const { random } = round;
  const source = await round.start({ spec: BASE_SPEC });
  await round.writer.writeTo(source.pgPort);
  await round.writer.awaitProgress();
  await round.writer.stop();

  const faults = ['stall', ...random.some(2, FAULTS)];
  const struck = [];
  const port = await listen(round, (client) => {
    const [fault, afterBytes] = [faults.shift(), random.pick([0, 300, random.below(20 << 20)])];
    if (fault === 'refuse') return void client.resetAndDestroy();
    const upstream = connect(source.pgPort, '127.0.0.1').on('error', () => undefined);
    client.on('close', () => upstream.destroy());
    upstream.on('data', function relay(bytes) {
      if (!fault || upstream.bytesRead <= afterBytes) return void client.write(bytes);
      upstream.off('data', relay).pause();
      round.note(`source: ${fault} after ${afterBytes} bytes`);
      struck.push(fault);
      if (fault === 'reset') client.resetAndDestroy();
      if (fault === 'garbage') client.write(Buffer.alloc(1 << 20, 0xfe));
    });
    client.pipe(upstream);
  });

  const spec = copyOf(port, 'Primary');
  const clone = await round.start({ spec, waitFor: null });
  await waitUntil('the download stalls', () => struck.length);
  await terminateWhileStalled(round, clone);
  await round.run(clone, { spec, args: ['--pg-init-timeout=10'] });
  await round.expectWhole(clone, spec);
  await expectNoSlot(source);
}

export async function faultyControlPlane(round: Round) {
  const { random } = round;
  const agent = await round.newAgent();
  const body = JSON.stringify({ status: 'attached', spec: withPort(round.world.dress(BASE_SPEC), agent.pgPort) });
  const whole = `HTTP/1.1 200 OK\r\nContent-Length: ${body.length}\r\n\r\n${body}`;
  const answers = {
    refuse: (client) => client.end('HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n'),
    stall: (client) => client.write(whole.slice(0, random.below(whole.length))),
    reset: (client) => client.write(whole.slice(0, random.below(whole.length)), () => client.resetAndDestroy()),
    garbage: (client) => client.end(random.pick(['\x16\x03\x01', whole.replace('{', '<')])),
  };
  const faults = random.some(3, ['refuse', 'reset', 'garbage']);
  const port = await listen(round, (client) =>
    client.once('data', () => {
      const fault = faults.shift();
      if (!fault) return void client.end(whole);
      round.note(`control plane: ${fault}`);
      answers[fault](client);
    }),
  );
  const wish = {
    args: ['-p', `http://127.0.0.1:${port}`, '-i', 'one'],
    env: { NEON_CONTROL_PLANE_TOKEN: STORAGE_TOKEN },
  };
  await round.run(agent, wish);
  await round.expectWhole(agent, BASE_SPEC);

  // A refresh that never gets through leaves the compute running.
  faults.push(...random.some(5, ['refuse', 'reset', 'garbage']));
  await agent.internal('POST', '/refresh_configuration');
  await waitUntil('the refresh fails', async () => (await agent.status()).error?.includes('control plane'));
  await round.expectWhole(agent, BASE_SPEC);

  faults.push('stall');
  await agent.internal('POST', '/refresh_configuration');
  await waitUntil('the refresh stalls', () => faults.length === 0);
  expect((await round.answer(agent, agent.request('POST', '/terminate'))).status).toBe(200);
  await round.run(agent, wish);
  await round.expectWhole(agent, BASE_SPEC);
}
