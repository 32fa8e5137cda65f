import { execFile, execFileSync } from 'node:child_process';
import { appendFileSync, chmodSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { scratchDirectory, testPostgres } from '../support/machine.ts';
import { walArchive } from '../support/plain-postgres.ts';
import { localSpec } from '../support/specs.ts';
import { BASE_SPEC, CLUSTER, copyOf, type Round } from './round.ts';
import { strike } from './strike.ts';

/** A source with acknowledged rows, whose WAL is archived. */
async function writtenSource(round: Round) {
  const archive = walArchive();
  chmodSync(archive.directory, 0o777);
  const roles = CLUSTER.roles.map((role) =>
    role.name === 'replicator' ? { ...role, in_roles: ['pg_read_all_data'] } : role,
  );
  const spec = localSpec({ ...CLUSTER, roles, settings: { ...CLUSTER.settings, ...archive.settings } });
  const source = await round.start({ spec });
  const write = async () => {
    await round.writer.writeTo(source.pgPort);
    await round.writer.awaitProgress();
    await round.writer.stop();
  };
  await write();
  round.afterwards(() => rmSync(archive.directory, { recursive: true, force: true }));
  return { source, archive, write, connstring: copyOf(source.pgPort, 'Primary').storage.connstring };
}

/** A backup, more rows, a point in time, and then an accident that a restore must stop short of. */
async function backupAndAccident(round: Round) {
  const { source, archive, write, connstring } = await writtenSource(round);
  const backup = scratchDirectory();
  round.afterwards(() => rmSync(backup, { recursive: true, force: true }));
  await promisify(execFile)(testPostgres.program('pg_basebackup'), [
    '-d',
    connstring,
    '-D',
    backup,
    '-Ft',
    '-Xfetch',
    '-c',
    'fast',
    '--no-sync',
  ]);
  execFileSync('chmod', ['-R', 'a+rX', backup]);
  await write();
  // In the world's time zone, and without an offset.
  const [{ time }] = await source.sql('SELECT localtimestamp::text AS time');
  await source.sql('DELETE FROM public.written', { database: 'app' });
  await archive.flush(source);
  return { backup, archive, restoring: { restore_command: archive.restoreCommand, recover_to: { time } } };
}

const WAYS = {
  async archive(round: Round) {
    const { backup, restoring } = await backupAndAccident(round);
    return { spec: { storage: { kind: 'archive', url: backup, ...restoring }, cluster: CLUSTER } };
  },
  async command(round: Round) {
    const { backup, restoring } = await backupAndAccident(round);
    const command = ['tar', '-xf', join(backup, 'base.tar'), '-C', '{pgdata}'];
    return { spec: { storage: { kind: 'command', command, ...restoring }, cluster: CLUSTER } };
  },
  async import(round: Round) {
    const { connstring } = await writtenSource(round);
    return { spec: { storage: { kind: 'import', connstring, databases: ['app'] }, cluster: CLUSTER } };
  },
  async adopt(round: Round) {
    const { source } = await writtenSource(round);
    await source.stop();
    rmSync(join(source.dataDir, 'compute_agent.json'));
    // Its last command line names a socket directory that went with its agent.
    rmSync(join(source.dataDir, 'postmaster.opts'));
    appendFileSync(join(source.dataDir, 'postgresql.conf'), "unix_socket_directories = ''\n");
    return { spec: BASE_SPEC, dataDir: source.dataDir, args: ['--adopt'] };
  },
};

/** Kills at any instant of a way in, after which it begins again or is whole. */
export function killsOnTheWayIn(way: keyof typeof WAYS) {
  return async (round: Round) => {
    const wish = await WAYS[way](round);
    const agent = await round.newAgent();
    for (const withinMs of [400, 800, 1600, 3000]) {
      await round.run(agent, { ...wish, waitFor: null });
      await strike(round, agent, way, withinMs);
    }
    await round.run(agent, wish);
    await round.expectWhole(agent, wish.spec);
  };
}
