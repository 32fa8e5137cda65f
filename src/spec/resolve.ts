import { isSecretName } from '../telemetry/secrets.ts';
import { settingValue } from './conf-text.ts';
import { refuseIfAny, SpecError } from './problems.ts';
import { checkRecoveryTarget } from './recovery-target.ts';
import type { References } from './references.ts';
import { checkDeltas, resolveCatalog } from './resolve-catalog.ts';
import { resolveStorage, secretsOfStorage } from './resolve-storage.ts';
import type { CheckedSpec } from './schema/document.ts';
import { withNumericOffsets } from './schema/recover-to.ts';
import type { RemoteExtensions, Spec } from './spec.ts';

const DEFAULT_SUSPEND_TIMEOUT_SECONDS = 300;

/** Fills in defaults and checks what spans several fields. */
export function resolveSpec(spec: CheckedSpec, references: References): Spec {
  const problems = checkDeltas(spec);
  const storage = resolveStorage(spec, problems, references);
  if (!storage) throw new SpecError(problems);
  const mode = spec.mode ?? { kind: 'primary' };
  const settings = withNumericOffsets(spec.cluster?.settings ?? []);
  const baseSettings = withNumericOffsets(spec.cluster?.postgresql_conf ?? []);
  refuseIfAny([...problems, ...checkRecoveryTarget({ mode, storage, baseSettings, settings })]);

  const secretSettings = [...baseSettings, ...settings].filter(({ name }) => isSecretName(name));
  const suspendTimeout = spec.suspend_timeout_seconds || DEFAULT_SUSPEND_TIMEOUT_SECONDS;
  const endpointStorageToken = spec.endpoint_storage_token ?? settingValue(settings, 'neon.endpoint_storage_token');
  return {
    operationUuid: spec.operation_uuid || undefined,
    mode,
    storage,
    features: spec.features ?? [],
    suspendTimeoutSeconds: suspendTimeout < 0 ? Infinity : suspendTimeout,
    activity: {
      ignoreRoles: spec.activity?.ignore_roles ?? [],
      ignoreApplications: spec.activity?.ignore_applications ?? [],
      ignoreDatabases: spec.activity?.ignore_databases ?? [],
      ignoreReplication: spec.activity?.ignore_replication ?? false,
    },
    projectId: spec.project_id ?? undefined,
    branchId: spec.branch_id ?? undefined,
    endpointId: spec.endpoint_id ?? undefined,
    baseSettings,
    settings,
    pgHba: spec.cluster?.pg_hba ?? [],
    ...resolveCatalog(spec, mode.kind === 'primary', storage.kind === 'neon', references),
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
    secrets: [
      ...secretSettings.map(({ value }) => value),
      spec.storage_auth_token,
      endpointStorageToken,
      ...secretsOfStorage(storage),
    ].filter((secret) => typeof secret === 'string'),
  };
}

function resolveRemoteExtensions({ remote_extensions: remote }: CheckedSpec): RemoteExtensions | undefined {
  if (!remote) return undefined;
  return {
    offered: new Set([...(remote.public_extensions ?? []), ...(remote.custom_extensions ?? [])]),
    libraryIndex: remote.library_index ?? new Map(),
    controlFiles: new Map([...(remote.extension_data ?? [])].map(([name, data]) => [name, data.control_data])),
  };
}
