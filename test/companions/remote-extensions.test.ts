import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Agent, startAgent, startSharedAgent } from '../support/agent.ts';
import { testPostgres } from '../support/machine.ts';
import { type NeonCluster, startNeonCluster } from '../support/neon/cluster.ts';
import { localSpec } from '../support/specs.ts';
import { type Member, packedByTar, tarZst } from './support/archives.ts';
import { HttpStore } from './support/http-store.ts';
import { metric } from './support/metrics.ts';

const CONTROL = "default_version = '1'\n";
const NAMES = ['answer', 'preloaded', 'listed', 'flaky', 'broken', 'absent'];
const OFFER = {
  public_extensions: NAMES.slice(1),
  custom_extensions: ['answer'],
  library_index: { far_library: 'preloaded', absent_library: 'absent', private_library: 'private' },
  extension_data: Object.fromEntries(
    [...NAMES, 'private'].map((name) => [name, { control_data: { [`${name}.control`]: CONTROL }, archive_path: 'x' }]),
  ),
};
const SHELF = `/store/tag7/${process.arch === 'x64' ? 'amd64' : 'arm64'}/v${await testPostgres.majorVersion()}/extensions`;
const script = (name: string): Member => ({
  path: `./share/extension/${name}--1.sql`,
  content: `CREATE FUNCTION ${name}() RETURNS int LANGUAGE sql AS 'SELECT 42'`,
});

describe('remote extensions', () => {
  let neon: NeonCluster;
  let store: HttpStore;
  let agent: Agent;
  const shelve = (name: string, archive: Buffer) => store.blobs.set(`${SHELF}/${name}.tar.zst`, archive);
  const requestsFor = (name: string) => store.requests.filter(({ path }) => path.endsWith(`/${name}.tar.zst`));
  const ask = (name: string) => agent.internal('POST', `/extension_server/${name}`);
  const wish = () => ({ pgbin: neon.pgbin, args: ['-r', `http://${store.address}/store`], env: { BUILD_TAG: 'tag7' } });
  const specWith = (cluster = {}) =>
    neon.spec({
      remote_extensions: OFFER,
      cluster: { settings: { shared_preload_libraries: 'far_library' }, ...cluster },
    });

  beforeAll(async () => {
    [neon, store] = [await startNeonCluster(), await new HttpStore().start()];
    const library = readFileSync(join(neon.build.libraryDirectory, 'auto_explain.so'));
    const files = [
      { path: 'lib/far_library.so.1', content: library },
      { path: 'lib/far_library.so', symlink: 'far_library.so.1' },
    ];
    shelve('preloaded', tarZst([...files, { path: 'bin/unwanted', content: 'x' }]));
    for (const name of ['answer', 'listed', 'flaky']) shelve(name, packedByTar(script(name)));
    agent = await startSharedAgent({ spec: specWith(), ...wish() });
  });
  afterAll(async () => {
    await agent?.stop();
    store.stop();
    await neon.stop();
  });

  test('a preloaded library is there before Postgres starts, and is not fetched again', async () => {
    expect(await agent.sql("SELECT setting FROM pg_settings WHERE name = 'auto_explain.log_analyze'")).toHaveLength(1);
    expect(readlinkSync(join(neon.build.libraryDirectory, 'far_library.so'))).toBe('far_library.so.1');
    const size = store.blobs.get(`${SHELF}/preloaded.tar.zst`).length;
    const { body } = await agent.request('GET', '/metrics.json');
    expect(body).toMatchObject({ num_ext_downloaded: 1, largest_ext_size: size, total_ext_download_size: size });
    expect((await ask('far_library.so.3?is_library=true')).status).toBe(200);
    expect(requestsFor('preloaded')).toHaveLength(1);
  });

  test('only what is on offer is listed or served', async () => {
    const rows = await agent.sql("SELECT name FROM pg_available_extensions WHERE name IN ('answer', 'private')");
    expect(rows).toEqual([{ name: 'answer' }]);
    for (const name of ['private', 'private_library?is_library=true', 'far_library', '..%2F..%2Fanswer']) {
      expect((await ask(name)).status).toBe(404);
    }
  });

  test('many requests share one download, after which CREATE EXTENSION succeeds', async () => {
    await expect(agent.sql('CREATE EXTENSION answer')).rejects.toThrow('no installation script');
    const answers = await Promise.all(Array.from({ length: 5 }, () => ask('answer')));
    expect(answers.map(({ status }) => status)).toEqual([200, 200, 200, 200, 200]);
    expect(requestsFor('answer')).toHaveLength(1);
    expect(await agent.sql('CREATE EXTENSION answer; SELECT answer()')).toEqual([{ answer: 42 }]);
  });

  test('an extension that the spec creates is fetched unasked', async () => {
    const databases = [{ name: 'shop', owner: 'cloud_admin', extensions: [{ name: 'listed' }] }];
    expect((await agent.configure(specWith({ databases }))).body).toMatchObject({ status: 'running' });
    expect(await agent.sql('SELECT listed()', { database: 'shop' })).toEqual([{ listed: 42 }]);
  });

  test('a failure is not remembered, and a busy store is tried again', async () => {
    store.faults = [403, 503];
    expect(await ask('flaky')).toMatchObject({
      status: 500,
      body: { error: expect.stringContaining('403 Forbidden') },
    });
    expect((await ask('flaky')).status).toBe(200);
    for (const status of ['403 Forbidden', '503 Service Unavailable', '200 OK']) {
      const series = `compute_ctl_remote_ext_requests_total{http_status="${status}",filename="flaky.tar.zst"}`;
      expect(await metric(agent, series)).toBe(1);
    }
  });

  const withScript = (member: Member) => tarZst([script('broken'), member]);
  test.each([
    ['a path that climbs out', withScript({ path: 'lib/../../escaped', content: 'x' }), 'outside its directory'],
    ['a link that leads out', withScript({ path: 'lib/out', symlink: '..' }), 'does not lead to a file beside it'],
    ['a hard link to a file of ours', withScript({ path: 'lib/out', hardlink: 'lib/plpgsql.so' }), 'does not lead'],
    ['a file of 2 GiB', withScript({ path: 'lib/huge', size: 2 ** 31 }), 'more than 1 GiB'],
    ['too many entries', tarZst(Array(20_001).fill({ path: 'x' })), 'more than 20000 entries'],
    ['nothing to install', tarZst([{ path: 'README', content: 'x' }]), 'has nothing in'],
    ['no end', withScript({ path: 'lib/cut', size: 9000 }), 'truncated'],
  ])('an archive with %s installs nothing', async (_, archive, reason) => {
    const listing = () => [neon.build.libraryDirectory, neon.build.extensionDirectory].map((path) => readdirSync(path));
    const before = listing();
    shelve('broken', archive);
    expect(await ask('broken')).toMatchObject({ status: 500, body: { error: expect.stringContaining(reason) } });
    expect(listing()).toEqual(before);
    expect(existsSync(join(neon.build.libraryDirectory, '../escaped'))).toBe(false);
  });

  test('a preloaded library that the store lacks fails the start', async () => {
    const spec = specWith({ settings: { shared_preload_libraries: 'absent_library' } });
    const failed = await startAgent({ spec, ...wish(), waitFor: 'failed' });
    expect((await failed.status()).error).toMatch(/^preloading absent_library: .*404 Not Found/);
  });

  test('without a store the answer is 412, and without an offer 409', async () => {
    const other = await startAgent({ spec: null });
    expect((await other.internal('POST', '/extension_server/answer')).status).toBe(412);
    await other.restart({ spec: localSpec(), args: wish().args });
    expect((await other.internal('POST', '/extension_server/answer')).status).toBe(409);
  });
});
