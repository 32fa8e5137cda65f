import type { DataDir } from '../postgres/data-dir.ts';
import type { Installation } from '../postgres/installation.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import type { Spec } from '../spec/spec.ts';
import type { StartMetrics } from '../telemetry/start-metrics.ts';
import type { TransferProgress } from './progress.ts';

/** What a bootstrap or a run mode may use of the agent. */
export interface StorageContext {
  dataDir: DataDir;
  installation: Installation;
  options: AgentOptions;
  /** A directory that only Postgres's user can enter, for the agent's private socket. */
  socketDirectory: string;
  metrics: StartMetrics;
  progress: TransferProgress;
  /** postgresql.conf for this spec, for a program that reads it before the server starts. */
  configurationText(spec: Spec): string;
  /** Call before emptying a directory that this agent has run Postgres in, so that unsent logs can be saved. */
  beforeEmptying(): Promise<void>;
}
