import { execFileSync } from 'node:child_process';
import { readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { findProgram } from '../../src/system/programs.ts';
import { failedStart, notesOf, valueOf } from '../replication/source.ts';
import type { Agent } from '../support/agent-process.ts';
import { startAgent, startPlainPostgres } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, postgresUser, PROGRAM, scratchDirectory, testNode, testPostgres } from '../support/machine.ts';
import { postgresDirectory, runAsPostgres } from '../support/plain-postgres.ts';
import { APP, localSpec } from '../support/specs.ts';

const ADOPT = { spec: localSpec(), args: ['--adopt'] };

async function stoppedCluster() {
  const old = await startPlainPostgres({ settings: { work_mem: '11MB', statement_timeout: '1h' } });
  await old.sql(
    "CREATE ROLE reader LOGIN PASSWORD 'pw'; CREATE ROLE banned LOGIN; CREATE TABLE notes AS SELECT 1 AS id",
  );
  await old.sql("ALTER SYSTEM SET lock_timeout = '7s'");
  old.stop();
  writeFileSync(
    join(old.dataDir, 'pg_hba.conf'),
    'local all all trust\nhost all banned all reject\nhost all all 127.0.0.1/32 trust\n',
  );
  return old;
}

const shown = async (agent: Agent, ...names: string[]) =>
  Promise.all(names.map((name) => valueOf(agent, `current_setting('${name}')`)));
const digestOf = (directory: string) =>
  execFileSync('sh', ['-c', 'find . -type f | sort | xargs cksum | cksum'], { cwd: directory, encoding: 'utf8' });

describe('--adopt', () => {
  it("keeps a cluster's rows, settings and rules unless the spec overrides them, and lets it leave again", async () => {
    const old = await stoppedCluster();
    // As the official image is configured.
    old.start('-c max_connections=55').stop();
    const original = readFileSync(join(old.dataDir, 'postgresql.conf'), 'utf8');
    const agent = await startAgent({
      ...ADOPT,
      dataDir: old.dataDir,
      spec: localSpec({ ...APP, settings: { statement_timeout: '2h' } }),
    });
    expect(await notesOf(agent)).toEqual([1]);
    expect(await shown(agent, 'work_mem', 'statement_timeout', 'lock_timeout', 'max_connections')).toEqual([
      '11MB',
      '2h',
      '7s',
      '55',
    ]);
    await expect(agent.connect({ user: 'banned' })).rejects.toThrow('rejects connection');
    await agent.connect({ user: 'reader', host: old.home });

    await agent.restart({ args: [], spec: localSpec({ settings: { lock_timeout: '9s' } }) });
    expect(await shown(agent, 'work_mem', 'statement_timeout', 'lock_timeout')).toEqual(['11MB', '1h', '9s']);

    await agent.stop();
    runAsPostgres('sh', [
      '-c',
      `cd ${old.dataDir} && cp compute_agent.adopted.v1/original/* . && rm -r compute_agent.*`,
    ]);
    expect(readFileSync(join(old.dataDir, 'postgresql.conf'), 'utf8')).toBe(original);
    expect(await old.start().value("SELECT id || current_setting('lock_timeout') FROM notes")).toBe('17s');
  });

  it.runIf(
    available(
      'pg_createcluster',
      findProgram('pg_createcluster') &&
        postgresUser &&
        realpathSync(testPostgres.postgres).startsWith('/usr/lib/postgresql'),
    ),
  )("takes Debian's layout", async () => {
    const [root, dataDir, port] = [scratchDirectory(), join(postgresDirectory(), 'main'), await freePort()];
    const [env, version] = [{ ...process.env, PG_CLUSTER_CONF_ROOT: root }, `${await testPostgres.majorVersion()}`];
    execFileSync(
      'pg_createcluster',
      [
        version,
        'test',
        '-d',
        dataDir,
        '-p',
        `${port}`,
        '-l',
        join(dirname(dataDir), 'log'),
        '-s',
        dirname(dataDir),
        '--',
        '-N',
      ],
      { env },
    );
    writeFileSync(join(root, version, 'test/conf.d/tuning.conf'), "work_mem = '13MB'\n", { mode: 0o644 });
    const agent = await startAgent({
      ...ADOPT,
      dataDir,
      env: { PG_CLUSTER_CONF_ROOT: root },
      spec: localSpec({ settings: { port } }),
    });
    expect(await shown(agent, 'work_mem', 'cluster_name')).toEqual(['13MB', `${version}/test`]);
    // Debian lets the system's user in by its name.
    expect(runAsPostgres('psql', ['-h', dirname(dataDir), '-p', `${port}`, '-Atc', 'SELECT current_user'])).toBe(
      'postgres\n',
    );
  });

  it('plans without changing a byte', async () => {
    const old = await stoppedCluster();
    const [before, file] = [digestOf(old.dataDir), join(scratchDirectory(), 'spec.json')];
    writeFileSync(
      file,
      JSON.stringify(localSpec({ roles: [{ name: 'reader' }, { name: 'new' }], settings: { work_mem: '5MB' } })),
    );
    const args = [PROGRAM, 'plan', file, '--adopt', '-D', old.dataDir, '--pgbin', testPostgres.postgres, '--json'];
    const plan = JSON.parse(execFileSync(testNode, args, { encoding: 'utf8' }));
    expect(plan.steps.map(({ action, target }) => `${action} ${target}`)).toEqual([
      `adopt ${old.dataDir}`,
      'create_role cloud_admin',
      'alter_role reader',
      'create_role new',
    ]);
    expect(plan.settings).toEqual([{ name: 'work_mem', from: '11MB', to: '5MB', needs_restart: false }]);
    expect(digestOf(old.dataDir)).toBe(before);
  });

  it('refuses a running cluster, a standby and another version, and leaves each as it is', async () => {
    const old = await stoppedCluster();
    const refusal = async (wish = {}) =>
      (
        await failedStart({ ...ADOPT, dataDir: old.dataDir, ...wish }).then(
          async (failed) => (await failed.agent.stop(), failed),
        )
      ).error;
    old.start();
    expect(await refusal()).toContain('its Postgres is running');
    expect(await old.value('TABLE notes')).toBe(1);
    old.stop();
    const before = digestOf(old.dataDir);
    expect(await refusal({ args: [] })).toContain('take the cluster over with --adopt');
    writeFileSync(join(old.dataDir, 'standby.signal'), '');
    expect(await refusal()).toContain('it is a standby; promote it first');
    rmSync(join(old.dataDir, 'standby.signal'));
    expect(digestOf(old.dataDir)).toBe(before);
    writeFileSync(join(old.dataDir, 'PG_VERSION'), '13\n');
    expect(await refusal()).toContain('give --pgbin for Postgres 13');
  });
});
