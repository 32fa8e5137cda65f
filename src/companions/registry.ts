import type { ComputeConfig } from '../spec/spec.ts';
import { type Companion, type CompanionHost, type OtherCompanions, tlsFilesOf } from './companion.ts';

interface Entry {
  /** Without it, the companion is loaded by the first call that needs it. */
  isAskedFor?(config: ComputeConfig, host: CompanionHost): boolean;
  load(): Promise<new (host: CompanionHost, others: OtherCompanions) => Companion>;
}

/** Every companion, in the order in which they prepare: remote extensions may bring the libraries that audit needs. */
export const REGISTRY = {
  vm_resources: {
    isAskedFor: (_, { options }) => options.resizeSwapOnBind || options.setDiskQuotaForFs !== undefined,
    load: async () => (await import('./vm-resources.ts')).VmResources,
  },
  vm_monitor: {
    isAskedFor: (_, { options }) => options.autoscaling,
    load: async () => (await import('./vm-monitor/vm-monitor.ts')).VmMonitor,
  },
  log_export: {
    isAskedFor: ({ spec }) => spec.logsExportHost !== undefined,
    load: async () => (await import('./syslog/log-export.ts')).LogExport,
  },
  remote_extensions: {
    isAskedFor: ({ spec }) => spec.remoteExtensions !== undefined,
    load: async () => (await import('./remote-extensions/remote-extensions.ts')).RemoteExtensionStore,
  },
  audit: {
    // An earlier run may have left records that are not sent yet.
    isAskedFor: ({ spec }, { dataDir }) => spec.auditLevel !== 'disabled' || dataDir.has('log/audit-export.json'),
    load: async () => (await import('./audit/audit.ts')).Audit,
  },
  tls: {
    isAskedFor: (config) => tlsFilesOf(config) !== undefined,
    load: async () => (await import('./tls/tls.ts')).Tls,
  },
  // An autoscaling VM always runs these two, and leaves it to the agent to stop them.
  pgbouncer: {
    isAskedFor: ({ spec }, { options }) => spec.pgbouncerSettings !== undefined || options.autoscaling,
    load: async () => (await import('./pgbouncer/pgbouncer.ts')).Pgbouncer,
  },
  local_proxy: {
    isAskedFor: ({ spec }, { options }) => spec.localProxyConfig !== undefined || options.autoscaling,
    load: async () => (await import('./local-proxy.ts')).LocalProxy,
  },
  file_cache: {
    isAskedFor: ({ spec }) =>
      spec.autoprewarm ||
      spec.offloadLfcIntervalSeconds !== undefined ||
      (spec.storage.kind === 'neon' && spec.mode.kind === 'replica'),
    load: async () => (await import('./file-cache/file-cache.ts')).FileCache,
  },
  installed_extensions: { load: async () => (await import('./installed-extensions.ts')).InstalledExtensions },
  // On Neon storage the machine is the compute's alone, and has room for a dump.
  core_dumps: {
    isAskedFor: ({ spec }) => spec.storage.kind === 'neon',
    load: async () => (await import('./core-dumps.ts')).CoreDumps,
  },
} satisfies Record<string, Entry>;

export type CompanionName = keyof typeof REGISTRY;
export type CompanionNamed<Name extends CompanionName> = InstanceType<
  Awaited<ReturnType<(typeof REGISTRY)[Name]['load']>>
>;

export const COMPANION_NAMES = Object.keys(REGISTRY) as CompanionName[];

export function entryOf(name: CompanionName): Entry {
  return REGISTRY[name];
}
