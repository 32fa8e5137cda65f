import { describe, expect, test } from 'vitest';
import { parseConfig } from '../../src/spec/parse.ts';
import { local, MD5, neon, problemsOf, RICH_SPEC, specOf, VERIFIER } from './documents.ts';

const role = (fields: object): object => local({ roles: [{ name: 'app', ...fields }] });
const roleOption = (name: string, value?: unknown): object => role({ options: [{ name, value }] });
const database = (...options: object[]): object => local({ databases: [{ name: 'db', owner: 'app', options }] });

describe('the two shapes', () => {
  test('a config holds a spec, keys and TLS files', () => {
    const own = { jwks: { keys: [{ kty: 'OKP' }] }, tls: { key_path: '/k', cert_path: '/c' } };
    expect(parseConfig({ spec: local(), compute_ctl_config: own })).toEqual({
      spec: specOf(local()),
      jwks: [{ kty: 'OKP' }],
      tls: { keyPath: '/k', certPath: '/c' },
    });
  });

  test.each([{ spec: null }, { compute_ctl_config: {} }])('%j starts empty', (config) => {
    expect(parseConfig(config).spec).toBeNull();
  });

  test('a bare spec with keys beside it is still a spec', () => {
    const config = parseConfig({ storage: { kind: 'local' }, compute_ctl_config: { jwks: { keys: [1] } } });
    expect(config).toMatchObject({ spec: { storage: { kind: 'local' } }, jwks: [1] });
  });
});

describe('values', () => {
  test('a rich spec is read whole', () => {
    expect(specOf(RICH_SPEC)).toMatchObject({
      mode: { kind: 'static', lsn: 0x1a_016b3748n },
      managesCatalog: false,
      auditLevel: 'base',
      baseSettings: [{ name: 'work_mem', value: '8MB' }],
      roles: [
        { name: 'app', password: VERIFIER, connectionLimit: 5, privileged: true },
        { name: '数据 🐘', password: `md5${MD5}`, inRoles: ['app'] },
      ],
      databases: [{ name: 'café', owner: 'app', extensions: [{ name: 'hstore', version: '1.8' }] }],
      deltas: [{ action: 'rename_db', name: 'old', newName: 'café' }],
      pgbouncerSettings: new Map([['pool_mode', 'transaction']]),
      localProxyConfig: { jwks: [{ id: '1', role_names: ['web'] }] },
    });
  });

  test.each([
    [undefined, 300],
    [0, 300],
    [7, 7],
    [-1, Infinity],
  ])('suspend_timeout_seconds %s means %s', (given, seconds) => {
    expect(specOf(local({}, { suspend_timeout_seconds: given })).suspendTimeoutSeconds).toBe(seconds);
  });

  test('only on Neon storage are roles privileged, and an absent password none', () => {
    const cluster = { roles: [{ name: 'app' }, { name: 'web' }] };
    const onNeon = specOf(neon({ cluster, local_proxy_config: { jwks: [{ role_names: ['web'] }] } }));
    expect(onNeon.roles).toMatchObject([{ privileged: true, password: null }, { privileged: false }]);
    expect(specOf(local(cluster)).roles[0]).toMatchObject({ privileged: false, password: undefined });
  });

  test('shorthand settings keep their order, and null leaves one out', () => {
    expect(specOf(local({ settings: { constructor: 1.5, Jit: false, gone: null } })).settings).toEqual([
      { name: 'constructor', value: '1.5' },
      { name: 'jit', value: 'false' },
    ]);
  });

  test.each<[string, unknown, object]>([
    ['nologin', null, { flags: { LOGIN: false } }],
    ['CREATEDB', 'off', { flags: { CREATEDB: false } }],
    ['connection_limit', -1, { connectionLimit: -1 }],
    ['VALID UNTIL', '2030-01-31', { validUntil: Date.UTC(2030, 0, 31) }],
    ['VALID UNTIL', '2030-01-31 12:00:00+05:30', { validUntil: Date.UTC(2030, 0, 31, 6, 30) }],
    ['VALID UNTIL', 'Infinity', { validUntil: Infinity }],
  ])('role option %s %s', (name, value, read) => {
    expect(specOf(roleOption(name, value)).roles[0]).toMatchObject(read);
  });

  test('database options', () => {
    const spec = database(
      { name: 'encoding', value: 'UTF8' },
      { name: 'IS_TEMPLATE' },
      { name: 'LC_CTYPE', value: 'C' },
    );
    expect(specOf(spec).databases[0]).toMatchObject({
      creation: { ENCODING: 'UTF8', LC_CTYPE: 'C' },
      isTemplate: true,
    });
  });
});

describe('problems', () => {
  test('every bad field is named by its path, in either shape', () => {
    const spec = {
      mode: 'Replica',
      tenant_id: 'ab'.repeat(16),
      autoprewarm: 'yes',
      cluster: { roles: [{ name: 'a' }, { name: 'a' }, {}, { name: 'pg_x' }], databases: [{ name: 'd', owner: 7 }] },
    };
    const paths = (document: object): string[] => problemsOf(document).map((line) => line.split(':')[0] ?? '');
    expect(paths(spec)).toEqual([
      'timeline_id',
      'pageserver_connstring',
      'cluster.roles[2].name',
      'cluster.roles[3].name',
      'cluster.roles[1].name',
      'cluster.databases[0].owner',
      'autoprewarm',
    ]);
    expect(paths({ spec })).toEqual(paths(spec));
  });

  test.each<[object, string]>([
    [
      local({}, { mode: 'Primray' }),
      'mode: "Primray" is not one of Primary, Replica, Static (did you mean "Primary"?)',
    ],
    [neon({ mode: 'Static' }), 'mode: Static needs its LSN'],
    [neon({ mode: { Static: '0/123456789' } }), 'mode.Static: must be an LSN'],
    [local([]), 'cluster: must be an object, not a list'],
    [local({ roles: {} }), 'cluster.roles: must be a list, not an object'],
    [local({}, { local_proxy_config: [] }), 'local_proxy_config: must be an object, not a list'],
    [local({}, { databricks_settings: {} }), 'databricks_settings: is not supported'],
    [local({}, { reconfigure_concurrency: -1 }), 'reconfigure_concurrency: must be at least 0'],
    [local({}, { pgbouncer_settings: { a: 'b\nc = d' } }), 'pgbouncer_settings.a: must be one line'],
    [role({ name: 'é'.repeat(32) }), 'is 64 bytes long, over the limit of 63 bytes'],
    [role({ name: 'a\0b' }), 'cluster.roles[0].name: has a NUL character'],
    [role({ name: '\ud800' }), 'half of a surrogate pair'],
    [role({ encrypted_password: 'secret' }), 'encrypted_password: looks like a plaintext password'],
    [role({ encrypted_password: VERIFIER.slice(0, -4) }), 'is not a complete SCRAM verifier'],
    [role({ encrypted_password: VERIFIER.replace('s==', '==') }), 'is not a complete SCRAM verifier'],
    [roleOption('LOGIN; DROP ROLE x'), 'cluster.roles[0].options[0]: "LOGIN; DROP ROLE x" is not a known option'],
    [roleOption('CRAETEDB'), '(did you mean "CREATEDB"?)'],
    [roleOption('CONNECTION LIMIT', '1 SUPERUSER'), 'must be a whole number'],
    [roleOption('VALID UNTIL', '2030-02-30'), 'must be a time'],
    [roleOption('VALID UNTIL', '01/02/2030'), 'must be a time'],
    [role({ options: [{ name: 'LOGIN' }, { name: 'NOLOGIN' }] }), 'gives LOGIN twice, with different values'],
    [database({ name: 'ENCODING', value: "x' OWNER y" }), 'ENCODING must be a single word'],
    [database(...[1, 2].map((value) => ({ name: 'CONNECTION LIMIT', value }))), 'gives CONNECTION_LIMIT twice'],
    [local({ settings: { 'a\nb': 1 } }), 'cluster.settings["a\\nb"]: "a\\nb" is not the name of a setting'],
    [local({ settings: { jit: true, JIT: false } }), 'cluster.settings: has a key that is repeated in another case'],
    [local({ settings: [{ name: 'a', value: '1\nb=2', vartype: 'int' }] }), 'settings[0].value: must be a plain word'],
    [local({ settings: [{ name: 'a' }] }), 'cluster.settings[0].value: is required'],
    [local({ settings: { Data_Directory: '/' } }), 'data_directory cannot be set'],
    [local({ settings: { port: 65536 } }), 'cluster.settings: port must be a number from 1 to 65535'],
    [local({ postgresql_conf: 'port = x' }), 'cluster.postgresql_conf: port must be a number'],
    [local({ postgresql_conf: 'jit = on\nfsync' }), 'cluster.postgresql_conf: line 2 is not of the form'],
    [local({ pg_hba: ['host all all all md5\nhost all all all trust'] }), 'cluster.pg_hba[0]: must be one line'],
    [local({ pg_hba: ['host all'] }), 'must be a pg_hba.conf rule'],
    [local({}, { delta_operations: [{ action: 'rename_db', name: 'a' }] }), '[0].new_name: is required to rename "a"'],
    [
      local({ roles: [{ name: 'a' }] }, { delta_operations: [{ action: 'delete_role', name: 'a' }] }),
      'is both deleted and listed; add an operation_uuid',
    ],
    [
      local({}, { remote_extensions: { extension_data: { a: { control_data: { '../x': '' } } } } }),
      'control_data["../x"]: must be a plain file name',
    ],
  ])('%#: %j', (document, problem) => {
    expect(problemsOf(document)).toEqual([expect.stringContaining(problem)]);
  });
});
