/** What a bootstrap has left in the data directory, synced to the disk and still marked as unfinished. */
export type FirstCopy = ReadyCluster | BaseBackup;

/** A cluster that was shut down cleanly, and can start as a primary. */
export interface ReadyCluster {
  kind: 'cluster';
  /** The superuser that the agent is to connect as. */
  admin: string;
}

/** A physical copy of another cluster, which has to replay WAL before it can be used. */
export interface BaseBackup {
  kind: 'base backup';
  /** Lets the source discard the WAL that it has kept since the backup began. */
  releaseWal(): void;
}
