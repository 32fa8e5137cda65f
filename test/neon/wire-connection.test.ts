import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { parseConnstring } from '../../src/spec/connstring.ts';
import { WireConnection, type WireOptions } from '../../src/storage/wire/connection.ts';
import { PermanentError } from '../../src/system/errors.ts';
import { GARBAGE } from '../support/neon/faults.ts';
import { backend, type Query, WireServer } from '../support/neon/wire-server.ts';
import { waitUntil } from '../support/wait.ts';

async function serve(answer: (query: Query) => void, token?: string) {
  const server = await new WireServer(token, answer).start();
  onTestFinished(() => server.stop());
  const open = (keywords = '', options: Partial<WireOptions> = {}) =>
    WireConnection.open(parseConnstring(`host=127.0.0.1 port=${server.port} ${keywords}`), {
      signal: new AbortController().signal,
      idleTimeoutMs: 0,
      ...options,
    });
  return { server, open, peer: `127.0.0.1:${server.port}` };
}

test('reads no faster than its consumer, and then gets every byte', async () => {
  const PIECES = 4096;
  const piece = backend.copyData(Buffer.alloc(65_536));
  let written = 0;
  let source: Socket | undefined;
  const { open } = await serve(({ socket }) => {
    const pump = () => {
      while (written < PIECES && (written++, socket.write(piece)));
      if (written === PIECES) socket.off('drain', pump).write(backend.ready());
    };
    source = socket.on('drain', pump);
    pump();
  });
  const messages = (await open()).stream('copy');
  await messages.next();

  let before = -1;
  let quietChecks = 0;
  await waitUntil('the server is held up', () => {
    quietChecks = written === before ? quietChecks + 1 : 0;
    before = written;
    return source?.writableNeedDrain && quietChecks >= 5;
  });
  expect(written).toBeLessThan(PIECES / 4);
  let received = 65_536;
  for await (const message of messages)
    if (message.kind === 'copyData') received += Buffer.concat(message.pieces).length;
  expect(received).toBe(PIECES * 65_536);
});

test.each<[string, (socket: Socket) => void, RegExp]>([
  ['garbage', (socket) => socket.write(GARBAGE), /does not speak the Postgres protocol.*"HTTP\/"/],
  ['half a message', (socket) => socket.end(backend.row('cut short').subarray(0, 9)), /closed the connection/],
  ['a reset', (socket) => socket.resetAndDestroy(), /lost the connection to .*ECONNRESET/],
  ['silence', () => undefined, /sent nothing for 0.2 s/],
  ['a copy', (socket) => socket.write(backend.copyOut()), /sent COPY data in place of rows/],
  ['rows without end', (socket) => socket.write(Buffer.concat(Array(10_001).fill(backend.row()))), /more than 10000/],
])('%s in place of an answer is an error that names the server', async (name, misbehave, reason) => {
  const { open, peer, server } = await serve(({ socket }) => misbehave(socket));
  const answer = (await open('', { idleTimeoutMs: name === 'silence' ? 200 : 0 })).query('anything');
  await expect(answer).rejects.toThrow(reason);
  await expect(answer).rejects.toThrow(peer);
  await waitUntil('the connection closes', () => server.openConnections === 0);
});

test("a server's last words outrank the end of the connection", async () => {
  const { open } = await serve(({ socket }) => socket.end(backend.error('shutting down', '57P01')));
  await expect((await open()).query('anything')).rejects.toMatchObject({ code: '57P01', message: 'shutting down' });
});

test('an abort fails the query in progress with its reason, and closes the connection', async () => {
  const stopper = new AbortController();
  const { open, server } = await serve(() => stopper.abort(new Error('enough')));
  await expect((await open('', { signal: stopper.signal })).query('anything')).rejects.toThrow('enough');
  await waitUntil('the connection closes', () => server.openConnections === 0);
});

test('leaving a stream early closes the connection', async () => {
  const { open, server } = await serve(({ socket }) => socket.write(backend.copyOut()));
  const connection = await open();
  for await (const message of connection.stream('copy')) if (message.kind === 'copyOut') break;
  await waitUntil('the connection closes', () => server.openConnections === 0);
  await expect(connection.query('more')).rejects.toThrow(/closed/);
});

test.each([
  ['', /wants a password/],
  ['password=right sslmode=require', /does not offer TLS, which sslmode=require asks for/],
  ['password=right sslmode=maybe', /sslmode must be one of disable, allow, prefer/],
  ['password=right channel_binding=require', /does not offer SCRAM over TLS/],
])('the connstring "%s" cannot work, and is not worth another try', async (keywords, reason) => {
  const { open } = await serve(() => undefined, 'right');
  const opening = open(keywords);
  await expect(opening).rejects.toThrow(reason);
  await expect(opening).rejects.toBeInstanceOf(PermanentError);
});

test('a closed port is named', async () => {
  const { open, server, peer } = await serve(() => undefined);
  await server.stop();
  await expect(open()).rejects.toThrow(`cannot connect to ${peer}: connect ECONNREFUSED`);
});

test.each<[string, string, (socket: Socket) => void, RegExp]>([
  ['says nothing', 'connect_timeout=1', () => undefined, /connecting to .* timed out after 1 s/],
  ['says nothing', 'connect_timeout=1 sslmode=disable', () => undefined, /connecting to .* timed out after 1 s/],
  ['hangs up', '', (socket) => socket.end(), /closed the connection/],
  ['adds plain text to its offer of TLS', '', (socket) => socket.write('SZ'), /did not answer the request for TLS/],
  ['skips authentication', 'sslmode=disable', (socket) => socket.write(backend.ready()), /before authentication/],
  [
    'wants Kerberos',
    'sslmode=disable',
    (socket) => socket.write(backend.authentication(7)),
    /method 7; only passwords/,
  ],
])('a server that %s (%s) is given up on', async (_, keywords, greet, reason) => {
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket.on('error', () => undefined).on('close', () => sockets.delete(socket)));
    socket.once('data', () => greet(socket));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const connstring = parseConnstring(`host=127.0.0.1 port=${(server.address() as AddressInfo).port} ${keywords}`);
  const options = { signal: new AbortController().signal, idleTimeoutMs: 0 };
  await expect(WireConnection.open(connstring, options)).rejects.toThrow(reason);
  await waitUntil('the connection closes', () => sockets.size === 0);
});
