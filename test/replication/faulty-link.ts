import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { freePort } from '../support/machine.ts';

export type Fault = 'reset' | 'stall' | 'garbage';

/** Well inside the base backup of an empty cluster. */
const FAULT_AFTER_BYTES = 2 << 20;

/** A relay to a port on loopback. Each connection suffers the next of the faults, until none is left. */
export async function faultyLink(target: number, faults: Fault[], port?: number) {
  const sockets = new Set<Socket>();
  const link = { port: port ?? (await freePort()), struck: 0 };
  const server = createServer((client) => {
    const upstream = connect(target, '127.0.0.1');
    const fault = faults.shift();
    for (const socket of [client, upstream]) sockets.add(socket.on('error', () => undefined));
    client.on('close', () => upstream.destroy());
    client.pipe(upstream).pipe(client);
    if (!fault) return;
    upstream.on('data', function strike() {
      if (upstream.bytesRead < FAULT_AFTER_BYTES) return;
      upstream.off('data', strike).unpipe(client).pause();
      link.struck++;
      if (fault === 'reset') client.resetAndDestroy();
      if (fault === 'garbage') client.write(Buffer.alloc(1 << 20, 0xff));
    });
  });
  await once(server.listen(link.port, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return link;
}
