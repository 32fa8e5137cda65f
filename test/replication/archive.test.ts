import { once } from 'node:events';
import { chmodSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Zstd } from '@hpcc-js/wasm-zstd';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { tarOf } from '../storage/tar-builder.ts';
import { startAgent } from '../support/agent.ts';
import { freePort, scratchDirectory } from '../support/machine.ts';
import { withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { takeBackup } from './backups.ts';
import {
  addNote,
  failedStart,
  flushedLsn,
  notesOf,
  refusalOf,
  replicationIn,
  sharedSource,
  sourceSpec,
  valueOf,
} from './source.ts';

const walArchive = scratchDirectory();
chmodSync(walArchive, 0o777);
const RESTORE = { restore_command: `cp ${walArchive}/%f %p` };
const archiveCommand = `cp %p ${walArchive}/part && mv ${walArchive}/part ${walArchive}/%f`;
const ARCHIVING = { archive_mode: true, archive_command: archiveCommand };
const source = sharedSource(() => ({ spec: sourceSpec(ARCHIVING) }));

const archiveSpec = (url: string, mode: unknown, storage = {}, cluster = {}) => ({
  mode,
  storage: { kind: 'archive', url, ...storage },
  cluster,
});

function fileWith(bytes: Uint8Array) {
  const path = join(scratchDirectory(), 'backup');
  writeFileSync(path, bytes);
  return path;
}

async function archiveWal() {
  const segment = await valueOf(source.agent, 'pg_walfile_name(pg_switch_wal() - 1)');
  await waitUntil('the WAL is archived', () => readdirSync(walArchive).includes(segment));
}

let [directory, singleTar, insideBackup, betweenNotes] = ['', '', '', ''];
let notes: number[];

beforeAll(async () => {
  notes = [await addNote(source.agent)];
  singleTar = join(await takeBackup(source.agent.pgPort, 'fetch'), 'base.tar');
  directory = await takeBackup(source.agent.pgPort, 'stream');
  insideBackup = await valueOf(source.agent, 'SELECT checkpoint_lsn + 8 FROM pg_control_checkpoint()');
  // A standby meets this in the WAL, and cannot go on until it matches it.
  await source.agent.restart({ spec: sourceSpec({ ...ARCHIVING, max_connections: 120 }) });
  notes.push(await addNote(source.agent));
  betweenNotes = await flushedLsn(source.agent);
  notes.push(await addNote(source.agent));
  await archiveWal();
});

describe('an archive', () => {
  it('as one zstd tar with its WAL inside becomes a Primary', async () => {
    const compressed = (await Zstd.load()).compress(readFileSync(singleTar), 1);
    const agent = await startAgent({ spec: archiveSpec(`file://${fileWith(compressed)}`, 'Primary') });
    const own = await addNote(agent);
    expect(await notesOf(agent)).toEqual([notes[0], own]);
    expect((await agent.status()).progress).toMatchObject({ bytes: compressed.length });
  });

  it('as a gzipped directory behind HTTP is fetched again when cut, and replays to a recovery target', async () => {
    const files = new Map(
      ['base.tar', 'pg_wal.tar'].map((name) => [
        `/b/${name}.gz`,
        gzipSync(readFileSync(join(directory, name)), { level: 1 }),
      ]),
    );
    let cuts = 1;
    const server = createServer((request, response) => {
      const { pathname, search } = new URL(request.url, 'http://localhost');
      const body = search === '?signature=hush-hush' ? files.get(pathname) : undefined;
      if (pathname.startsWith('/a/')) response.writeHead(307, { location: request.url.replace('/a/', '/b/') }).end();
      else if (!body) response.writeHead(404).end();
      else if (cuts-- > 0) response.write(body.subarray(0, 100_000), () => response.destroy());
      else response.end(body);
    });
    const port = await freePort();
    await once(server.listen(port, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());

    const url = `http://127.0.0.1:${port}/a/?signature=hush-hush`;
    const settings = { recovery_target_lsn: betweenNotes, recovery_target_inclusive: false };
    const agent = await startAgent({ spec: archiveSpec(url, 'Primary', RESTORE, { settings }) });
    expect(await notesOf(agent)).toEqual(notes.slice(0, 2));
    expect(agent.output).toContain('cut short');
    expect(agent.output).not.toContain('hush-hush');
  });

  it('as Static is read-only at its LSN; as a Replica it goes on, and can be promoted', async () => {
    const agent = await startAgent({ spec: archiveSpec(directory, { Static: betweenNotes }, RESTORE) });
    expect(await notesOf(agent)).toEqual(notes.slice(0, 2));
    expect(await replicationIn(agent, 'paused')).toMatchObject({ replay_lsn: betweenNotes });
    await expect(addNote(agent)).rejects.toThrow('read-only');
    await agent.restart();
    expect(await notesOf(agent)).toEqual(notes.slice(0, 2));

    const beyond = await refusalOf(agent, archiveSpec(directory, { Static: 'FF/0' }, RESTORE));
    expect(beyond).toMatch(/FF\/0 is beyond the WAL that can be had, which ends at 0\/\w+/);
    expect(await refusalOf(agent, archiveSpec(directory, { Static: betweenNotes }, RESTORE))).toContain(
      'replayed past',
    );

    const settings = { wal_retrieve_retry_interval: '100ms' };
    await agent.restart({ spec: archiveSpec(directory, 'Replica', RESTORE, { settings }) });
    await replicationIn(agent, 'restoring');
    const latest = await addNote(source.agent);
    const wal_flush_lsn = await flushedLsn(source.agent);
    await archiveWal();
    const spec = withPort(archiveSpec(directory, 'Primary', RESTORE), agent.pgPort);
    expect((await agent.request('POST', '/promote', { spec, wal_flush_lsn })).body.status).toBe('completed');
    const own = await addNote(agent);
    expect(await notesOf(agent)).toEqual([...notes, latest, own]);
  });
});

describe('an archive is refused, and nothing is left, if', () => {
  const primary = (url: string) => archiveSpec(url, 'Primary');
  const madeOf = (path: string, content: string) => primary(fileWith(tarOf({ path, content }, { path: 'more' })));

  it.each<[string, () => object, RegExp]>([
    ['it is missing', () => primary('/nowhere/base.tar'), /cannot restore \/nowhere\/base.tar: it does not exist/],
    ['it is truncated', () => primary(fileWith(readFileSync(singleTar).subarray(0, 3e6))), /truncated.*byte 3000000/],
    ['it is some other tar', () => madeOf('notes.txt', ''), /not a base backup: it has no PG_VERSION/],
    ['it is of another version', () => madeOf('PG_VERSION', '13\n'), /is Postgres 13, but this is Postgres 1[4-8]/],
    ['it has a tablespace', () => madeOf('tablespace_map', '16400 /mnt/fast\n'), /tablespaces \(\/mnt\/fast\)/],
    ['its WAL is left behind', () => primary(join(directory, 'base.tar')), /lacks its WAL.*pg_wal.tar/],
    ['it ends after the Static LSN', () => archiveSpec(directory, { Static: insideBackup }), /before the end of the b/],
  ])('%s', async (_, spec, reason) => {
    const { agent, error } = await failedStart({ spec: spec() });
    expect(error).toMatch(reason);
    await agent.stop();
    expect(readdirSync(agent.dataDir)).toEqual([]);
  });
});
