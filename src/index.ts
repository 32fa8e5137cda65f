export type { Activity, ActivityCause, Suspended } from './api/activity.ts';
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
export type { Lease, StartMetricsBody, State, Status, UnappliedSetting } from './api/status.ts';
export type { Progress } from './api/progress.ts';
export type { Replication, RestoredTo } from './api/replication.ts';
export { formatLsn, type Lsn, parseLsn } from './spec/lsn.ts';
export { parseConfig, parseConfigText } from './spec/parse.ts';
export { type Problem, SpecError } from './spec/problems.ts';
export type { ConfigDocument, SpecDocument } from './spec/schema/document.ts';
export { scramVerifier } from './spec/verifiers.ts';
export type { Config, Mode, Spec } from './spec/spec.ts';
export type { DatabaseSpec, Delta, RoleSpec } from './spec/catalog-spec.ts';
export type { StorageSpec } from './spec/storage-spec.ts';
export { validateConfigText, type Validation } from './spec/validate.ts';
