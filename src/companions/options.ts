import type { Connstring, HostAndPort } from '../spec/connstring.ts';

/** What the command line and the environment say about companions. */
export interface CompanionOptions {
  /** Ends with a slash. */
  remoteExtBaseUrl: URL | undefined;
  buildTag: string;
  /** The agent runs in a VM that an autoscaler resizes. */
  autoscaling: boolean;
  /** Undefined means none. */
  cgroupDirectory: string | undefined;
  vmMonitorAddr: HostAndPort;
  /** Undefined means the admin's connection. */
  filecacheConnstr: Connstring | undefined;
  resizeSwapOnBind: boolean;
  setDiskQuotaForFs: string | undefined;
  neonvmBinDirectory: string;
  tlsTimeoutMs: number;
  pgbouncer: { ini: string; port: number; socketDirectory: string; pidFile: string };
  localProxy: { config: string; pidFile: string };
  installedExtensionsCollectionIntervalSeconds: number;
  dev: boolean;
}
