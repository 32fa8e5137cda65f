import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { sharedCatalog } from '../catalog/catalog.ts';
import { scratchDirectory } from '../support/machine.ts';
import { waitUntil } from '../support/wait.ts';

const catalog = sharedCatalog();
const STATE = `SELECT json_build_array(
  (SELECT json_agg(json_build_array(name, setting) ORDER BY name, seqno) FROM pg_file_settings),
  (SELECT json_agg(r) FROM pg_hba_file_rules r), (SELECT json_agg(r ORDER BY oid) FROM pg_authid r),
  (SELECT json_agg(json_build_array(roleid, member) ORDER BY roleid, member) FROM pg_auth_members),
  (SELECT json_agg(s ORDER BY setrole, setdatabase) FROM pg_db_role_setting s),
  (SELECT json_agg(json_build_array(datname, datdba, datacl) ORDER BY oid) FROM pg_database),
  (SELECT json_agg(a ORDER BY oid) FROM pg_default_acl a))`;

const withSettings = (cluster) => {
  const spec = catalog.spec(cluster);
  return { ...spec, cluster: { ...spec.cluster, settings: { ...spec.cluster.settings, ...cluster.settings } } };
};

test('a plan is refused, warns and has steps exactly when the real run is refused, warns and changes something', async () => {
  await catalog.apply({ roles: [{ name: 'a' }, { name: 'b' }], databases: [{ name: 'd', owner: 'a' }] });
  const rarely = (usual: unknown[], bad: unknown) =>
    fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...usual) }, fc.constant(bad));
  const parts = fc.record({
    reconcile: fc.constantFrom('additive', 'exact'),
    work_mem: rarely(['4MB', '5MB'], 'plenty'),
    libraries: rarely([undefined], 'no_such_library'),
    rule: rarely([undefined, 'host all b 10.0.0.0/8 md5'], 'host all all 10.0.0.0 scram'),
    group: rarely([undefined, 'a'], 'nobody'),
    timeout: rarely([undefined, '1min'], 'soon'),
    access: fc.constantFrom(undefined, 'read', 'write'),
  });
  const seen = new Set();
  let previous = {};
  const property = fc.asyncProperty(
    parts,
    fc.subarray(['reconcile', 'work_mem', 'libraries', 'rule', 'group', 'timeout', 'access'], { maxLength: 2 }),
    async (fresh, changing) => {
      const { reconcile, work_mem, libraries, rule, group, timeout, access } = {
        ...previous,
        ...Object.fromEntries(changing.map((key) => [key, fresh[key]])),
      };
      const spec = withSettings({
        reconcile,
        settings: { work_mem, shared_preload_libraries: libraries },
        pg_hba: rule && [rule],
        roles: [{ name: 'a' }, { name: 'b', in_roles: group && [group], settings: { statement_timeout: timeout } }],
        databases: [{ name: 'd', owner: 'a', grants: access && [{ role: 'b', access }] }],
      });
      const before = await catalog.value(STATE, 'd');
      const plan = await catalog.agent.configure(spec, { dryRun: true });
      expect(await catalog.value(STATE, 'd')).toEqual(before);
      const real = await catalog.agent.configure(spec);
      expect([real.status, real.body.error ?? null, real.body.warnings]).toEqual([
        plan.status,
        plan.body.error ?? null,
        plan.body.warnings,
      ]);
      expect(!isDeepStrictEqual(await catalog.value(STATE, 'd'), before)).toBe(plan.body.steps?.length > 0);
      seen.add(plan.status === 400 ? 'refused' : plan.body.steps.length > 0 ? 'changed' : 'unchanged');
      if (real.status === 200) previous = { reconcile, work_mem, libraries, rule, group, timeout, access };
    },
  );
  await fc.assert(property, { seed: 14, numRuns: 60, endOnFailure: true });
  expect([...seen].sort()).toEqual(['changed', 'refused', 'unchanged']);
});

test('a plan shows access rules, included files and what the agent itself does, and /configure loads those files', async () => {
  const file = join(scratchDirectory(), 'extra.conf');
  writeFileSync(file, "work_mem = '11MB'", { mode: 0o644 });
  const cluster = { postgresql_conf: `include '${file}'` };
  await catalog.apply(cluster);
  writeFileSync(file, "work_mem = '22MB'");
  const next = [{ ...cluster, pg_hba: ['host all a 10.0.0.0/8 reject'] }, { suspend_timeout_seconds: 9 }] as const;
  const plan = await catalog.plan(...next);
  expect(plan.steps.map(({ description }) => description)).toEqual([
    "write pg_hba.conf and reload it: add 'host all a 10.0.0.0/8 reject'",
    `reload ${file}, which has changed`,
    'put the new suspend_timeout_seconds in force',
  ]);
  expect(plan.settings).toEqual([{ name: 'work_mem', from: '11MB', to: '22MB', needs_restart: false }]);
  await catalog.apply(...next);
  expect(await catalog.value('SHOW work_mem')).toBe('22MB');
  writeFileSync(file, "work_mem = 'plenty'");
  expect(await catalog.error(400, ...next)).toContain('invalid value for parameter "work_mem"');
  writeFileSync(file, '');
});

test('what would break the next start is warned of by name until it is mended', async () => {
  const traps = [
    [{ shared_preload_libraries: 'no_such_library' }, 'no_such_library'],
    [{ ssl: 'on' }, 'server.crt'],
    [{ port: catalog.agent.httpPort }, 'EADDRINUSE'],
    [{ unix_socket_directories: '/no/such/directory' }, '/no/such/directory does not exist'],
    ...((await catalog.version()) >= 15
      ? [
          [{ wal_level: 'minimal' }, 'max_wal_senders'],
          [{ max_connections: 2 }, 'superuser_reserved_connections'],
        ]
      : []),
  ];
  for (const [settings, words] of traps) {
    for (let sent = 0; sent < 2; sent++) {
      const { body } = await catalog.agent.configure(withSettings({ settings }));
      expect(body.warnings).toEqual([
        expect.stringMatching(`would not start again after this change to ${Object.keys(settings)[0]}: .*${words}`),
      ]);
    }
  }
  expect((await catalog.agent.configure(withSettings({ settings: { max_connections: 50 } }))).body.warnings).toEqual(
    [],
  );
});

test('a secret setting reaches no log, plan or answer', async () => {
  const answers = [];
  for (const secret of ['first-s3cr3t', 'second-s3cr3t']) {
    const settings = { 'app.jwt_secret': secret };
    const spec = withSettings({ settings, roles: [{ name: 'a', settings }] });
    answers.push(
      await catalog.agent.configure(spec, { dryRun: true }),
      await catalog.agent.configure(spec),
      await catalog.agent.request('GET', '/spec'),
    );
  }
  await waitUntil(
    'Postgres has reported the change',
    () => catalog.agent.output.match(/app.jwt_secret\\" changed to/g)?.length === 2,
  );
  expect(JSON.stringify(answers) + catalog.agent.output).not.toContain('s3cr3t');
});
