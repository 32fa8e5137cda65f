import { settingValue } from './conf-text.ts';
import { NEON_FIELDS, NEON_SETTINGS, readNeonStorage } from './neon-storage.ts';
import { type Problem, shown, SpecError } from './problems.ts';
import type { CheckedSpec } from './schema/document.ts';
import type { DatabaseSpec, RemoteExtensions, RoleSpec, Spec, StorageSpec } from './spec.ts';

const DEFAULT_SUSPEND_TIMEOUT_SECONDS = 300;

/** Fills in defaults and checks what spans several fields. */
export function resolveSpec(spec: CheckedSpec): Spec {
  const problems = checkDeltas(spec);
  const storage = resolveStorage(spec, problems);
  if (!storage || problems.length > 0) throw new SpecError(problems);

  const mode = spec.mode ?? { kind: 'primary' };
  const settings = spec.cluster?.settings ?? [];
  const suspendTimeout = spec.suspend_timeout_seconds || DEFAULT_SUSPEND_TIMEOUT_SECONDS;
  const endpointStorageToken = spec.endpoint_storage_token ?? settingValue(settings, 'neon.endpoint_storage_token');
  const sourcePassword = storage.kind === 'postgres' ? storage.source.get('password') : undefined;
  return {
    operationUuid: spec.operation_uuid || undefined,
    mode,
    storage,
    features: spec.features ?? [],
    suspendTimeoutSeconds: suspendTimeout === -1 ? Infinity : suspendTimeout,
    projectId: spec.project_id ?? undefined,
    branchId: spec.branch_id ?? undefined,
    endpointId: spec.endpoint_id ?? undefined,
    baseSettings: spec.cluster?.postgresql_conf ?? [],
    settings,
    pgHba: spec.cluster?.pg_hba ?? [],
    managesCatalog: mode.kind === 'primary' && !spec.skip_pg_catalog_updates,
    roles: resolveRoles(spec, storage.kind === 'neon'),
    databases: resolveDatabases(spec),
    deltas: spec.delta_operations ?? [],
    reconfigureConcurrency: spec.reconfigure_concurrency ?? 1,
    dropSubscriptionsBeforeStart: spec.drop_subscriptions_before_start ?? false,
    swapSizeBytes: spec.swap_size_bytes ?? undefined,
    diskQuotaBytes: spec.disk_quota_bytes ?? undefined,
    disableLfcResizing: spec.disable_lfc_resizing ?? false,
    remoteExtensions: resolveRemoteExtensions(spec),
    pgbouncerSettings: spec.pgbouncer_settings ?? undefined,
    localProxyConfig: spec.local_proxy_config ?? undefined,
    auditLevel: spec.audit_log_level ?? 'disabled',
    logsExportHost: spec.logs_export_host || undefined,
    endpointStorageAddr: spec.endpoint_storage_addr ?? settingValue(settings, 'neon.endpoint_storage_addr'),
    endpointStorageToken,
    autoprewarm: spec.autoprewarm ?? false,
    offloadLfcIntervalSeconds: spec.offload_lfc_interval_seconds ?? undefined,
    secrets: [spec.storage_auth_token, endpointStorageToken, sourcePassword].filter(
      (secret) => typeof secret === 'string',
    ),
  };
}

/** Neither kind of storage is an error, and so is both: a lost field must never produce an empty database. */
export function resolveStorage(spec: CheckedSpec, problems: Problem[]): StorageSpec | undefined {
  const neonSign =
    NEON_FIELDS.find((field) => spec[field]) ??
    NEON_SETTINGS.find((name) => settingValue(spec.cluster?.settings ?? [], name)) ??
    (spec.safekeeper_connstrings?.length ? 'safekeeper_connstrings' : undefined);
  const { storage } = spec;
  if (!storage) {
    if (neonSign) return readNeonStorage(spec, problems);
    const choices = 'give "storage", such as {"kind": "local"}, or Neon\'s tenant_id, timeline_id and pageservers';
    problems.push({ path: 'storage', message: `the spec names no storage: ${choices}` });
    return undefined;
  }
  if (neonSign) {
    problems.push({
      path: 'storage',
      message: `the spec also names Neon storage (${neonSign}); give only one of them`,
    });
  }
  switch (storage.kind) {
    case 'local':
      if (spec.mode && spec.mode.kind !== 'primary') {
        problems.push({ path: 'mode', message: 'local storage has nothing to follow, so its mode must be Primary' });
      }
      return storage;
    case 'postgres':
      return { kind: 'postgres', source: storage.connstring, slot: storage.slot ?? undefined };
    case 'archive':
      return { kind: 'archive', url: storage.url, restoreCommand: storage.restore_command ?? undefined };
  }
}

function resolveRoles(spec: CheckedSpec, onNeon: boolean): RoleSpec[] {
  const jwtRoles = new Set(spec.local_proxy_config?.jwks?.flatMap((provider) => provider.role_names ?? []));
  return (spec.cluster?.roles ?? []).map((role) => ({
    name: role.name,
    // compute_ctl cannot tell an absent password from a null one, and its control planes rely on that.
    password: onNeon ? (role.encrypted_password ?? null) : role.encrypted_password,
    flags: role.options?.flags ?? {},
    connectionLimit: role.options?.connectionLimit,
    validUntil: role.options?.validUntil,
    privileged: role.privileged ?? (onNeon && !jwtRoles.has(role.name)),
    inRoles: role.in_roles ?? [],
  }));
}

function resolveDatabases(spec: CheckedSpec): DatabaseSpec[] {
  return (spec.cluster?.databases ?? []).map((database) => ({
    name: database.name,
    owner: database.owner,
    creation: {},
    ...database.options,
    extensions: (database.extensions ?? []).map(({ name, version, schema }) => ({
      name,
      version: version ?? undefined,
      schema: schema ?? undefined,
    })),
  }));
}

function resolveRemoteExtensions({ remote_extensions: remote }: CheckedSpec): RemoteExtensions | undefined {
  if (!remote) return undefined;
  return {
    offered: new Set([...(remote.public_extensions ?? []), ...(remote.custom_extensions ?? [])]),
    libraryIndex: remote.library_index ?? new Map(),
    controlFiles: new Map([...(remote.extension_data ?? [])].map(([name, data]) => [name, data.control_data])),
  };
}

/** Without an id nothing records the delete, so every restart would delete the new object's data again. */
function checkDeltas(spec: CheckedSpec): Problem[] {
  if (spec.operation_uuid || !spec.delta_operations?.length) return [];
  const listed = {
    delete_db: new Set(spec.cluster?.databases?.map(({ name }) => name)),
    delete_role: new Set(spec.cluster?.roles?.map(({ name }) => name)),
  };
  return spec.delta_operations.flatMap(({ action, name }, index) => {
    if ((action !== 'delete_db' && action !== 'delete_role') || !listed[action].has(name)) return [];
    const message = `${shown(name)} is both deleted and listed; add an operation_uuid so that the delete runs only once`;
    return { path: `delta_operations[${index}].name`, message };
  });
}
