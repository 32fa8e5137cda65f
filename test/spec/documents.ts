import { parseConfig, parseConfigText } from '../../src/spec/parse.ts';
import { formatProblem, SpecError } from '../../src/spec/problems.ts';
import type { Spec } from '../../src/spec/spec.ts';

export const TENANT = 'ab'.repeat(16);
export const TIMELINE = 'cd'.repeat(16);
export const MD5 = '0123456789abcdef'.repeat(2);
export const VERIFIER = `SCRAM-SHA-256$4096:${'s'.repeat(22)}==$${'k'.repeat(43)}=:${'v'.repeat(43)}=`;

/** A fixed seed, so that a property that fails fails everywhere. */
export const SEEDED = { seed: 20_260_114, numRuns: 300 };

export function local(cluster: object = {}, rest: object = {}): object {
  return { storage: { kind: 'local' }, cluster, ...rest };
}

export function neon(rest: object = {}): object {
  return {
    tenant_id: TENANT,
    timeline_id: TIMELINE,
    pageserver_connstring: 'postgresql://no_user@ps:6400',
    safekeeper_connstrings: ['sk1:5454'],
    ...rest,
  };
}

/** A valid spec with something in most corners of the schema. */
export const RICH_SPEC = neon({
  format_version: 1,
  mode: { Static: '1A/16B3748' },
  operation_uuid: 'op-1',
  features: ['tls_experimental'],
  audit_log_level: 'Base',
  pgbouncer_settings: { pool_mode: 'transaction' },
  local_proxy_config: { jwks: [{ id: '1', role_names: ['web'] }] },
  remote_extensions: {
    public_extensions: ['anon'],
    extension_data: { anon: { control_data: { 'anon.control': '' } } },
  },
  delta_operations: [{ action: 'rename_db', name: 'old', new_name: 'café' }],
  cluster: {
    roles: [
      {
        name: 'app',
        encrypted_password: VERIFIER,
        options: [{ name: 'CONNECTION LIMIT', value: '5', vartype: 'int' }],
      },
      { name: '数据 🐘', encrypted_password: MD5, in_roles: ['app'] },
    ],
    databases: [{ name: 'café', owner: 'app', extensions: [{ name: 'hstore', version: '1.8' }] }],
    settings: [
      { name: 'max_connections', value: '100', vartype: 'integer' },
      { name: 'fsync', value: 'true', vartype: 'bool' },
    ],
    postgresql_conf: "work_mem = '8MB' # per sort\n",
    pg_hba: ['host all all 10.0.0.0/8 scram-sha-256'],
  },
});

export function specOf(document: unknown): Spec {
  const { spec } = parseConfig(document);
  if (!spec) throw new Error('the document has no spec');
  return spec;
}

/** One line for each problem. Text and bytes are read as a file is. */
export function problemsOf(input: unknown): string[] {
  try {
    if (typeof input === 'string' || input instanceof Uint8Array) parseConfigText(input);
    else parseConfig(input);
    return [];
  } catch (error) {
    if (!(error instanceof SpecError)) throw error;
    return error.problems.map(formatProblem);
  }
}
