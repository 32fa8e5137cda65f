import { isDeepStrictEqual } from 'node:util';
import { expect } from 'vitest';
import type { Agent } from '../support/agent-process.ts';
import { waitUntil } from '../support/wait.ts';

/** The agent looks at Postgres twice a second, so a claim gets a while to become true. */
const SETTLE_MS = 20_000;

const FACTS = `
  SELECT pg_is_in_recovery() AS "isInRecovery",
         ARRAY(SELECT name FROM pg_settings WHERE pending_restart AND name IN (SELECT name FROM pg_file_settings) ORDER BY name) AS pending,
         EXISTS (SELECT FROM pg_stat_wal_receiver WHERE status = 'streaming') AS "isStreaming"`;

/** Holds all that a running agent says against Postgres itself, over connections of the test's own. */
export async function expectTrueClaims(agent: Agent, spec) {
  const disagreements = async () => {
    const [status, [facts]] = [await agent.status(), await agent.sql(FACTS)];
    const claims = {
      status: status.status,
      isInRecovery: status.mode !== 'Primary',
      pending: status.pending_restart,
      isStreaming: status.replication?.state === 'streaming',
    };
    return isDeepStrictEqual(claims, { status: 'running', ...facts }) ? [] : [{ claims, facts }];
  };
  await waitUntil('the claims are true', async () => (expect(await disagreements()).toEqual([]), true), SETTLE_MS);
  const status = await agent.status();
  expect(status.mode, 'the mode').toBe(spec.mode ?? 'Primary');
  await expectSettings(agent, spec, status);
  await expectCatalog(agent, spec);
  if (status.restored_to) await expectRestoredTo(agent, status.restored_to);
  if (spec.storage && !spec.activity) await expectToSeeWork(agent);
}

async function expectSettings(agent: Agent, { cluster }, { pending_restart, unapplied_settings }) {
  const excused = [...pending_restart, ...unapplied_settings.map(({ name }) => name)];
  const wanted = Object.entries(cluster?.settings ?? {}).filter(([name]) => !excused.includes(name));
  const rows = await agent.sql('SELECT name, current_setting(name) AS value FROM unnest($1::text[]) name', {
    values: [wanted.map(([name]) => name)],
  });
  expect(
    rows.map(({ name, value }) => [name, value]),
    'the settings',
  ).toEqual(wanted.map(([name, value]) => [name, String(value)]));
}

async function expectCatalog(agent: Agent, { cluster: { roles = [], databases = [] } = {}, delta_operations = [] }) {
  const held = await agent.sql(
    'SELECT rolname, rolpassword, setconfig FROM pg_authid LEFT JOIN pg_db_role_setting ON setrole = oid',
  );
  const byName = new Map(held.map((row) => [row.rolname, row]));
  for (const { name, encrypted_password = null, settings } of roles) {
    const setconfig = settings ? Object.entries(settings).map((pair) => pair.join('=')) : null;
    expect(byName.get(name), `role ${name}`).toEqual({ rolname: name, rolpassword: encrypted_password, setconfig });
  }
  const deleted = delta_operations.filter(({ action }) => action === 'delete_role').map(({ name }) => name);
  expect(
    deleted.filter((name) => byName.has(name)),
    'deleted roles',
  ).toEqual([]);
  for (const { name: database, owner, grants = [] } of databases) {
    const owners = await agent.sql('SELECT datdba::regrole::text AS owner FROM pg_database WHERE datname = $1', {
      values: [database],
    });
    expect(owners, `database ${database}`).toEqual([{ owner }]);
    for (const { role, access } of grants) {
      const wrong = `SELECT tablename FROM pg_tables, format('%I.%I', schemaname, tablename) name WHERE tableowner = $1
        AND (NOT has_table_privilege($2, name, 'SELECT') OR has_table_privilege($2, name, 'INSERT') <> $3)`;
      expect(
        await agent.sql(wrong, { database, values: [owner, role, access !== 'read'] }),
        `the grants of ${role}`,
      ).toEqual([]);
    }
  }
}

/** Postgres's history of the timeline that the restore began ends where the replayed one was left. */
async function expectRestoredTo(agent: Agent, { lsn, timeline }) {
  const [{ history }] = await agent.sql(
    `SELECT pg_read_file('pg_wal/' || left(pg_walfile_name(pg_current_wal_lsn()), 8) || '.history') AS history`,
  );
  expect(history, 'restored_to').toContain(`${timeline}\t${lsn}\t`);
}

/** As a superuser in `postgres`, which is the easiest to take for the agent itself. */
async function expectToSeeWork(agent: Agent) {
  const { admin } = JSON.parse(agent.readDataFile('compute_agent.json'));
  const client = await agent.connect({
    host: agent.pidFile.socketDirectory,
    user: admin,
    application_name: 'compute_ctl:monitor',
  });
  await client.query('BEGIN');
  const isSeen = ({ suspendable, keeping_awake }) =>
    !suspendable && keeping_awake.some(({ who, database }) => who === admin && database === 'postgres');
  await waitUntil(
    'an open transaction keeps the compute awake',
    async () => isSeen((await agent.request('GET', '/activity')).body),
    SETTLE_MS,
  );
  await client.end();
}
