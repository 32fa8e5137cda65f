import { expect, test } from 'vitest';
import { local, neon, problemsOf, specOf, TENANT, TIMELINE } from './documents.ts';

const pageserver = (host: string): object => ({ id: 1, libpq_url: `host=${host}`, grpc_url: `grpc://${host}:1` });
const twoShards = {
  shard_count: 2,
  stripe_size: 2048,
  shards: { '0102': { pageservers: [pageserver('b'), pageserver('c')] }, '0002': { pageservers: [pageserver('a')] } },
};
const from = (connstring: string): object => ({ storage: { kind: 'postgres', connstring } });

test('Neon storage may be given wholly in settings', () => {
  const settings = {
    'neon.tenant_id': TENANT.toUpperCase(),
    'neon.timeline_id': TIMELINE,
    'neon.pageserver_connstring': 'host=a port=1, postgresql://b:2',
    'neon.stripe_size': 8,
    'neon.safekeepers': 'g#7:sk1:1, [::1]:2',
  };
  expect(specOf({ cluster: { settings } }).storage).toMatchObject({
    tenantId: TENANT,
    timelineId: TIMELINE,
    stripeSize: 8,
    shards: [
      { id: '0002', pageservers: ['host=a port=1'] },
      { id: '0102', pageservers: ['postgresql://b:2'] },
    ],
    safekeepers: [
      { host: 'sk1', port: 1 },
      { host: '::1', port: 2 },
    ],
    safekeepersGeneration: 7,
  });
});

test('fields win over settings, and one connstring means unsharded', () => {
  const settings = { 'neon.tenant_id': TIMELINE, 'neon.pageserver_connstring': 'host=x', 'neon.safekeepers': 'x:1' };
  expect(specOf(neon({ cluster: { settings } })).storage).toMatchObject({
    tenantId: TENANT,
    shards: [{ id: '0000', pageservers: ['postgresql://no_user@ps:6400'] }],
    safekeepers: [{ host: 'sk1' }],
  });
});

test('pageserver_connection_info wins, in order of shard, in the preferred protocol', () => {
  expect(specOf(neon({ pageserver_connection_info: { ...twoShards, prefer_protocol: 'grpc' } })).storage).toMatchObject(
    {
      protocol: 'grpc',
      shards: [
        { id: '0002', pageservers: ['grpc://a:1'], libpqUrl: 'host=a' },
        { id: '0102', pageservers: ['grpc://b:1', 'grpc://c:1'], libpqUrl: 'host=b' },
      ],
    },
  );
});

test('a read-only compute needs no safekeeper', () => {
  expect(problemsOf(neon({ mode: 'Replica', safekeeper_connstrings: [] }))).toEqual([]);
});

test('tokens and passwords are listed for masking', () => {
  expect(specOf(neon({ storage_auth_token: 'one', endpoint_storage_token: 'two' })).secrets).toEqual(['one', 'two']);
  expect(specOf(from('postgresql://u:p%40ss@h')).secrets).toEqual(['p@ss']);
});

test.each<[object, string]>([
  [{}, 'storage: the spec names no storage'],
  [{ storage: null, cluster: {} }, 'storage: the spec names no storage'],
  [neon(local()), 'storage: the spec also names Neon storage (tenant_id)'],
  [local({ settings: { 'neon.timeline_id': TIMELINE } }), 'also names Neon storage (neon.timeline_id)'],
  [local({}, { mode: 'Replica' }), 'mode: local storage has nothing to follow'],
  [{ storage: 'local' }, 'storage: must be {"kind": "local"}'],
  [{ storage: { kind: 's3' } }, 'storage.kind: must be {"kind": "local"}'],
  [
    { storage: { kind: 'archive', url: 'ftp://b/base.tar' } },
    'storage.url: must be a path, or a file, http, https or s3',
  ],
  [{ storage: { kind: 'archive' } }, 'storage.url: is required'],
  [from('host=h'), 'storage.connstring: must name a user'],
  [from('host=h user=u sslmod=require'), 'a parameter that libpq does not know (did you mean "sslmode"?)'],
  [neon({ tenant_id: 'abc' }), 'tenant_id: must be 32 hex digits'],
  [neon({ timeline_id: null }), 'timeline_id: is required on Neon storage'],
  [neon({ safekeeper_connstrings: [] }), 'a Primary needs at least one safekeeper'],
  [neon({ safekeeper_connstrings: ['a:1', 'b:1', 'a:1'] }), 'a:1 is listed more than once'],
  [neon({ safekeeper_connstrings: ['a'] }), 'safekeeper_connstrings[0]: must be host:port'],
  [neon({ pageserver_connstring: 'host=a,host=b' }), 'lists 2 shards, so shard_stripe_size'],
  [neon({ pageserver_connstring: 'port=1' }), 'the address of shard 0000 names no host'],
  [neon({ cluster: { settings: { 'neon.stripe_size': -8 } } }), 'neon.stripe_size must be a whole number'],
  [neon({ pageserver_connection_info: { ...twoShards, shard_count: 3 } }), 'has no pageserver for shard 0003'],
])('%#: %j is refused', (document, problem) => {
  expect(problemsOf(document)).toEqual([expect.stringContaining(problem)]);
});
