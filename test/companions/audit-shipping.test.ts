import { once } from 'node:events';
import { appendFileSync, linkSync, symlinkSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { AuditDirectory } from '../../src/companions/audit/audit-directory.ts';
import { shipRecords } from '../../src/companions/audit/shipping.ts';
import { DataDir } from '../../src/postgres/data-dir.ts';
import { postgresUser, scratchDirectory } from '../support/machine.ts';

const LABELS = { endpoint_id: 'e', project_id: 'p' };
const record = (text: string) => `2030-01-01 00:00:00.000 GMT,${text}`;

async function prepare(behave?: (socket: Socket) => void) {
  const path = scratchDirectory();
  let received = '';
  const server = createServer(
    behave ?? ((socket) => socket.setEncoding('utf8').on('data', (text) => (received += text))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const collector = { host: '127.0.0.1', port: (server.address() as AddressInfo).port, tls: false };
  const open = () => new AuditDirectory(new DataDir(path, postgresUser), '.', LABELS);
  return {
    path,
    append: (text: string) => appendFileSync(join(path, 'audit-1.log'), text),
    unsent: () =>
      open()
        .files()
        .map(({ size, sent }) => size - sent),
    async ship(signal = new AbortController().signal) {
      received = '';
      await shipRecords(open(), collector, signal);
      return (received.match(/\{.*\}$/gm) ?? []).map((json) => JSON.parse(json).msg);
    },
  };
}

test('a record that is still being written waits for its end', async () => {
  const { append, ship } = await prepare();
  append(`${record('one\nand more')}\n${record('tw')}`);
  expect(await ship()).toEqual([record('one\nand more')]);
  expect(await ship()).toEqual([]);
  append('o\n');
  expect(await ship()).toEqual([record('two')]);
});

test('a backlog of many loads arrives whole and in order', async () => {
  const { append, ship, unsent } = await prepare();
  const records = Array.from({ length: 3000 }, (_, index) => record(`${index} ${'é\n'.repeat(index % 2000)}.`));
  append([...records, ...records, ''].join('\n'));
  expect((await ship()).join('|') === [...records, ...records].join('|')).toBe(true);
  expect(unsent()).toEqual([0]);
});

test('a huge record arrives in pieces, with no character split', async () => {
  const { append, ship } = await prepare();
  const huge = record('€🐘'.repeat(100_000));
  append(`${huge}\n`);
  const pieces = await ship();
  expect(pieces).toHaveLength(3);
  expect(pieces.join('') === huge).toBe(true);
});

test.runIf(postgresUser)("links to root's files are not sent", async () => {
  const { path, append, ship } = await prepare();
  const rootsFile = join(scratchDirectory(), 'private');
  writeFileSync(rootsFile, `${record('private')}\n`, { mode: 0o600 });
  symlinkSync(rootsFile, join(path, 'audit-2.log'));
  linkSync(rootsFile, join(path, 'audit-3.log'));
  append(`${record('one')}\n`);
  expect(await ship()).toEqual([record('one')]);
});

test('with a damaged ledger everything is sent again', async () => {
  const { path, append, ship } = await prepare();
  append(`${record('one')}\n`);
  await ship();
  writeFileSync(join(path, 'audit-export.json'), '{"version": 1, "se');
  expect(await ship()).toEqual([record('one')]);
});

test('nothing counts as sent to a collector that breaks off', async () => {
  const { append, ship, unsent } = await prepare((socket) => socket.once('data', () => socket.resetAndDestroy()));
  append(`${record('one')}\n`);
  await expect(ship()).rejects.toThrow(/ECONNRESET|EPIPE|ENOTCONN|hung up/);
  expect(unsent()).toEqual([32]);
});

test('nothing counts as sent to a collector that accepts and never reads', async () => {
  const patience = new AbortController();
  const { append, ship, unsent } = await prepare((socket) => {
    onTestFinished(() => void socket.destroy());
    socket.once('readable', () => patience.abort(new Error('gave up')));
  });
  append(`${record('one')}\n`);
  await expect(ship(patience.signal)).rejects.toThrow('gave up');
  expect(unsent()).toEqual([32]);
});
