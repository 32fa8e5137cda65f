import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { expectToFollow, failedStart, notesOf, valueOf } from '../replication/source.ts';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { testPostgres } from '../support/machine.ts';
import { PlainPostgres, postgresDirectory } from '../support/plain-postgres.ts';
import { waitUntil } from '../support/wait.ts';

describe.runIf(available('pg_basebackup', testPostgres.program('pg_basebackup')))('tablespaces', () => {
  let source: PlainPostgres;
  const atSource = postgresDirectory();
  const kinds = {
    postgres: () => ({ connstring: source.connstring }),
    archive: () => ({ url: source.backUp() }),
  };
  const specFor = (kind: string, here: string, mode = 'Primary') => ({
    mode,
    storage: { kind, ...kinds[kind](), tablespace_mapping: { [atSource]: here } },
  });

  beforeAll(async () => {
    source = await PlainPostgres.create();
    await source.sql(`CREATE TABLESPACE fast LOCATION '${atSource}'`);
    await source.sql('CREATE TABLE notes (id int) TABLESPACE fast; INSERT INTO notes VALUES (-1)');
    return () => source.dispose();
  });

  it.each([
    ['postgres', 'Primary'],
    ['archive', 'Primary'],
    ['postgres', 'Replica'],
  ])('from %s storage go where the spec of a %s maps them', async (kind, mode) => {
    const here = join(postgresDirectory(), 'new');
    const agent = await startAgent({ spec: specFor(kind, here, mode) });
    expect(await valueOf(agent, "SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname = 'fast'")).toBe(
      here,
    );
    expect(readdirSync(here)).toEqual([expect.stringMatching(/^PG_/)]);
    if (mode === 'Replica') await expectToFollow(agent, source);
    expect(await notesOf(await agent.restart())).toContain(-1);
  });

  it("never go into a directory that holds anything, such as the source's own", async () => {
    expect((await failedStart({ spec: specFor('postgres', atSource) })).error).toContain(`${atSource} is not empty`);
    expect(await notesOf(source)).toContain(-1);
  });

  it('are cleared with a copy that was killed, and filled again', async () => {
    const here = postgresDirectory();
    const spec = specFor('archive', here);
    const agent = await startAgent({
      spec: { ...spec, storage: { ...spec.storage, restore_command: 'sleep 600' } },
      waitFor: 'init',
    });
    await waitUntil('recovery has begun', () => agent.pidFile?.status === 'starting');
    await agent.kill();
    expect(await notesOf(await agent.restart({ spec, args: ['--stop-timeout', '1'] }))).toContain(-1);
  });

  it('are checked against the manifest, like every file', async () => {
    const spec = specFor('archive', postgresDirectory());
    const tar = join(
      spec.storage.url,
      readdirSync(spec.storage.url).find((name) => /^\d+\.tar$/.test(name)),
    );
    const bytes = readFileSync(tar);
    bytes[bytes.findLastIndex((byte) => byte !== 0)] ^= 1;
    writeFileSync(tar, bytes);
    expect((await failedStart({ spec })).error).toMatch(
      /does not match its backup_manifest: pg_tblspc\/\S+ has a wrong checksum/,
    );
  });
});

it('initdb takes its options from the spec', async () => {
  const initdb = { encoding: 'LATIN1', locale: 'C', data_checksums: false, wal_segment_size_mb: 64 };
  const agent = await startAgent({ spec: { storage: { kind: 'local', initdb } } });
  const settings =
    "ARRAY(SELECT current_setting(name) FROM unnest('{server_encoding,data_checksums,wal_segment_size}'::text[]) name)";
  expect(await valueOf(agent, settings)).toEqual(['LATIN1', 'off', '64MB']);
});
