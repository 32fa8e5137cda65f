import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { DataDir } from '../../src/postgres/data-dir.ts';
import { repairPermissions } from '../../src/postgres/data-dir-permissions.ts';
import { startAgent } from '../support/agent.ts';
import { postgresUser, scratchDirectory } from '../support/machine.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';

describe.runIf(postgresUser)("as root, with what Postgres's user has planted", () => {
  let dataDir: DataDir;
  let rootsOwn: string;
  let secret: string;

  beforeEach(() => {
    dataDir = new DataDir(scratchDirectory(), postgresUser);
    fs.chownSync(dataDir.path, postgresUser.uid, postgresUser.gid);
    rootsOwn = scratchDirectory();
    secret = join(rootsOwn, 'secret');
    fs.writeFileSync(secret, 'for root alone', { mode: 0o600 });
  });

  const expectUntouched = () => {
    expect(fs.readdirSync(rootsOwn)).toEqual(['secret']);
    expect(fs.readFileSync(secret, 'utf8')).toBe('for root alone');
    expect([fs.statSync(rootsOwn).uid, fs.statSync(secret).uid]).toEqual([0, 0]);
  };

  test.each([
    ['a link', (path) => fs.symlinkSync(secret, path), /is a link to a file that \w+ may not read/],
    ['a hard link', (path) => fs.linkSync(secret, path), /is a link to a file that \w+ may not read/],
    ['a pipe', (path) => execFileSync('mkfifo', [path]), /is not a regular file/],
    ['a link to a device', (path) => fs.symlinkSync('/dev/zero', path), /is not a regular file/],
  ])('%s is not read, given away or written through', (_, plant, reason) => {
    plant(dataDir.file('postgresql.conf'));
    plant(dataDir.file('postgresql.conf.agent-tmp'));
    expect(() => dataDir.read('postgresql.conf')).toThrow(reason);
    dataDir.handOver('postgresql.conf');
    dataDir.write('postgresql.conf', 'ours');
    expect(dataDir.read('postgresql.conf')).toBe('ours');
    expectUntouched();
  });

  test('nothing is done behind a linked directory', () => {
    fs.symlinkSync(rootsOwn, dataDir.file('log'));
    const refusal = /log is a link to a directory/;
    expect(() => dataDir.write('log/secret', 'overwritten')).toThrow(refusal);
    expect(() => dataDir.remove('log/secret')).toThrow(refusal);
    expect(() => dataDir.createDirectory('log/more')).toThrow(refusal);
    expect(() => dataDir.handOver('log/secret')).toThrow(refusal);
    expect(() => dataDir.read('log/secret')).toThrow(/may not read/);
    expectUntouched();
  });

  test('nor in a directory that has taken the place of the data directory', () => {
    fs.rmdirSync(dataDir.path);
    fs.symlinkSync(rootsOwn, dataDir.path);
    expect(() => dataDir.write('secret', 'overwritten')).toThrow(/is a link/);
    expect(() => repairPermissions(dataDir, { holdsKeptData: true })).toThrow(/replaced by a link/);
    expectUntouched();
  });

  test('a volume that root has come to own is given back, but not what it links to', async () => {
    const agent = await startAgent({ spec: localSpec(APP) });
    await agent.sql('CREATE TABLE kept AS SELECT 1 AS a');
    await agent.stop();
    execFileSync('chown', ['-R', '0:0', agent.dataDir]);
    fs.symlinkSync(rootsOwn, join(agent.dataDir, 'planted'));
    fs.linkSync(secret, join(agent.dataDir, 'planted too'));
    await agent.restart();
    expect(await agent.sql('TABLE kept')).toEqual([{ a: 1 }]);
    expectUntouched();
  });
});

test('/restart makes the checks and repairs of a start', async () => {
  const agent = await startAgent({ spec: localSpec(APP) });
  const { pid, socketDirectory } = agent.pidFile;
  const markFile = join(agent.dataDir, 'compute_agent.json');
  const mark = fs.readFileSync(markFile);
  fs.writeFileSync(markFile, '{');
  expect(await agent.request('POST', '/restart')).toMatchObject({
    status: 500,
    body: { error: expect.stringContaining('is damaged') },
  });
  expect(agent.pidFile.pid).toBe(pid);
  fs.writeFileSync(markFile, mark);

  await agent.sql('ALTER ROLE app PASSWORD NULL');
  // As Kubernetes does for fsGroup, and a cleaner of /tmp.
  execFileSync('chmod', ['-R', 'g+rwX', agent.dataDir]);
  fs.rmSync(socketDirectory, { recursive: true });
  expect(await agent.request('POST', '/restart')).toMatchObject({ status: 200, body: { error: null } });
  await agent.connect(APP_LOGIN);
  expect(fs.statSync(join(agent.dataDir, 'pg_hba.conf')).mode & 0o777).toBe(0o600);
});
