import { expect, test } from 'vitest';
import type { NeonStorageSpec } from '../../src/spec/neon-spec.ts';
import { parseConfig } from '../../src/spec/parse.ts';
import { neonSettings, type NeonSettingsContext } from '../../src/storage/neon/settings.ts';

const TENANT = 'a'.repeat(32);
const TIMELINE = 'b'.repeat(32);

function linesFor(fields: object, context: Partial<NeonSettingsContext> = {}) {
  const usual = { pageserver_connstring: 'host=ps port=6400', safekeeper_connstrings: ['sk1:5454', '[::1]:5455'] };
  const spec = parseConfig({ tenant_id: TENANT, timeline_id: TIMELINE, ...usual, ...fields }).spec!;
  const parts = neonSettings(spec, spec.storage as NeonStorageSpec, {
    options: { connstr: undefined, privilegedRole: 'neon_superuser', internalHttpPort: 3081 },
    ...{ liftsSizeLimit: false, disablesSubscribers: false, isPromoted: false, forbidsOvercommit: false },
    ...context,
  });
  const lines = (part: keyof typeof parts) => parts[part].map(({ name, value }) => `${name}=${value}`);
  return { defaults: lines('defaults'), derived: lines('derived'), overrides: lines('overrides') };
}

test('a sharded primary has every line, in order', () => {
  const fields = {
    ...{ pageserver_connstring: 'postgresql://ps0:1,host=ps1 port=2', shard_stripe_size: 2048 },
    ...{ safekeepers_generation: 7, project_id: 'p', branch_id: 'b', endpoint_id: 'e' },
  };
  expect(linesFor(fields, { liftsSizeLimit: true, disablesSubscribers: true, forbidsOvercommit: true })).toEqual({
    defaults: ['unix_socket_directories=/tmp'],
    derived: [
      'neon.stripe_size=2048',
      'neon.pageserver_connstring=postgresql://ps0:1,host=ps1 port=2',
      'neon.safekeepers=g#7:sk1:5454,[::1]:5455',
      `neon.tenant_id=${TENANT}`,
      `neon.timeline_id=${TIMELINE}`,
      'neon.project_id=p',
      'neon.branch_id=b',
      'neon.endpoint_id=e',
      'lc_messages=C.UTF-8',
      'lc_monetary=C.UTF-8',
      'lc_time=C.UTF-8',
      'lc_numeric=C.UTF-8',
      'neon.compute_mode=primary',
      'dynamic_shared_memory_type=mmap',
      'neon.privileged_role_name=neon_superuser',
    ],
    overrides: [
      'neon.extension_server_port=3081',
      'neon.disable_logical_replication_subscribers=true',
      'neon.max_cluster_size=-1',
    ],
  });
});

test('the overrides end with the catalog change', () => {
  expect(linesFor({}).overrides).toEqual([
    'neon.extension_server_port=3081',
    'neon.disable_logical_replication_subscribers=false',
  ]);
});

test.each([
  ['Replica', ['neon.compute_mode=replica', 'hot_standby=on']],
  [{ Static: 'FFFFFFFF/1' }, ['neon.compute_mode=static', 'hot_standby=on', 'recovery_target_lsn=FFFFFFFF/1']],
])('mode %j is read-only', (mode, lines) => {
  const { derived } = linesFor({ mode, safekeeper_connstrings: [] });
  expect(derived.filter((line) => /compute_mode|hot_standby|recovery|safekeepers/.test(line))).toEqual(lines);
});

test('there is no pageserver list unless every shard has a libpq URL', () => {
  const shards = {
    '0002': { pageservers: [{ grpc_url: 'grpc://ps0:1', libpq_url: 'postgresql://ps0:2' }] },
    '0102': { pageservers: [{ grpc_url: 'grpc://ps1:1' }] },
  };
  const info = { shard_count: 2, stripe_size: 8, prefer_protocol: 'grpc', shards };
  expect(linesFor({ pageserver_connection_info: info }).derived.join()).not.toContain('pageserver_connstring');
});

test('a promoted compute waits for its safekeepers, unless it is still a replica', () => {
  const promotion = ['neon.safekeepers=sk1:5454,[::1]:5455', 'synchronous_standby_names=walproposer'];
  expect(linesFor({}, { isPromoted: true }).overrides.slice(0, 2)).toEqual(promotion);
  expect(linesFor({ mode: 'Replica' }, { isPromoted: true }).overrides).not.toContain(promotion[1]);
});
