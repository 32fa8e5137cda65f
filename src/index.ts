export type { Activity, ActivityCause } from './api/activity.ts';
export { AgentClient, AgentError, UnreachableError } from './api/client.ts';
export type { AgentEvent, CallOptions, ClientOptions, ConfigInput } from './api/client.ts';
export type {
  Configured,
  Plan,
  PlanStep,
  Promoted,
  SettingChange,
  Terminated,
  TerminateMode,
} from './api/operations.ts';
export type { Lease, Progress, Replication, StartMetricsBody, State, Status } from './api/status.ts';
export { formatLsn, type Lsn, parseLsn } from './spec/lsn.ts';
export { parseConfig, parseConfigText } from './spec/parse.ts';
export { type Problem, SpecError } from './spec/problems.ts';
export type { ConfigDocument, SpecDocument } from './spec/schema/document.ts';
export { scramVerifier } from './spec/verifiers.ts';
export type { Config, DatabaseSpec, Delta, Mode, RoleSpec, Spec, StorageSpec } from './spec/spec.ts';
export { validateConfigText, type Validation } from './spec/validate.ts';
