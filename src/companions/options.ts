/** What the command line says about companions. */
export interface CompanionOptions {
  remoteExtBaseUrl: URL | undefined;
  /** Undefined means none. */
  cgroup: string | undefined;
  vmMonitorAddr: string;
  filecacheConnstr: string | undefined;
  resizeSwapOnBind: boolean;
  setDiskQuotaForFs: string | undefined;
  installedExtensionsCollectionIntervalSeconds: number;
  dev: boolean;
}
