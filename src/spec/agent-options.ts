import type { Connstring } from './connstring.ts';

/** What the command line says about the server. Unlike a spec, it is fixed for the life of the agent. */
export interface AgentOptions {
  computeId: string | undefined;
  /** `--connstr`: the admin, and the port unless the spec has one. */
  connstr: Connstring | undefined;
  /** `--adopt`: a cluster that the agent did not create may be taken over. */
  adoptsCluster: boolean;
  /** `--auto-suspend`: the agent suspends the compute by itself at its timeout. */
  autoSuspends: boolean;
  privilegedRole: string;
  internalHttpPort: number;
  /** How long Postgres may take to start without showing progress. */
  initTimeoutMs: number;
  /** How long a fast shutdown may take before it is made harsher. */
  stopTimeoutMs: number;
}

export const DEFAULT_ADMIN = 'cloud_admin';
