import { readdirSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { describeProcess } from '../../src/system/processes.ts';
import { failedStart, notesOf } from '../replication/source.ts';
import { startAgent, startPlainPostgres } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { postgresUser, testPostgres } from '../support/machine.ts';
import type { PlainPostgres } from '../support/plain-postgres.ts';
import { waitUntil } from '../support/wait.ts';

const hasBaseBackup = available('pg_basebackup', testPostgres.program('pg_basebackup'));
const commandSpec = (command: string[], storage = {}, mode = 'Primary') => ({
  mode,
  storage: { kind: 'command', command, ...storage },
});

describe.runIf(hasBaseBackup)('command storage', () => {
  const backUpWith = (source: PlainPostgres) =>
    `${testPostgres.program('pg_basebackup')} -d "${source.connstring}" -c fast --no-sync -D "$PGDATA"`;

  it("runs as Postgres's user, takes no mark from the backup, and checks its manifest", async () => {
    const source = await startPlainPostgres();
    await source.sql('CREATE TABLE notes AS SELECT 1 AS id');
    const script = `${backUpWith(source)} && echo "I am $(id -u)" && echo junk > "$0/compute_agent.json"`;
    const agent = await startAgent({ spec: commandSpec(['sh', '-c', script, '{pgdata}']) });
    expect(await notesOf(agent)).toEqual([1]);
    expect(agent.output).toContain(`I am ${postgresUser?.uid ?? process.getuid()}`);
    expect((await agent.status()).progress.bytes).toBeGreaterThan(1e7);

    const { error } = await failedStart({
      spec: commandSpec(['sh', '-c', `${backUpWith(source)} && echo >> "$PGDATA/global/1262"`]),
    });
    expect(error).toContain('global/1262 has 8193 bytes, not 8192');
  });

  it.each([
    [['no-such-program'], '"no-such-program" is not a program that can be run'],
    [
      ['sh', '-c', 'touch "$PGDATA/half"; echo the repository is locked >&2; exit 3'],
      'exited with code 3: the repository is locked',
    ],
    [['true'], 'this is not a base backup: it has no PG_VERSION'],
  ])('says why %j failed, and leaves nothing', async (command, words) => {
    const { agent, error } = await failedStart({ spec: commandSpec(command) });
    expect(error).toContain(words);
    expect(readdirSync(agent.dataDir)).toEqual([]);
  });

  it.each(['stop', 'kill'])('does not outlive a %s of the agent', async (how) => {
    const agent = await startAgent({
      spec: commandSpec(['sh', '-c', 'echo "pid $$."; exec sleep 600']),
      waitFor: 'init',
    });
    const pid = Number(await waitUntil('it runs', () => /pid (\d+)\./.exec(agent.output)?.[1]));
    await agent[how]();
    await expect.poll(() => describeProcess(pid)).toBeUndefined();
  });
});
