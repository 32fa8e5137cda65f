import type { Status } from '../api/status.ts';
import { formatLsn } from '../spec/lsn.ts';
import type { Mode, Spec } from '../spec/spec.ts';

/** The part of `/status` that repeats the spec. */
export function describeSpec(spec: Spec | undefined): Pick<Status, 'tenant' | 'timeline' | 'mode'> {
  const neon = spec?.storage.kind === 'neon' ? spec.storage : undefined;
  return {
    tenant: neon?.tenantId ?? null,
    timeline: neon?.timelineId ?? null,
    mode: spec ? asWritten(spec.mode) : null,
  };
}

function asWritten(mode: Mode): Status['mode'] {
  if (mode.kind === 'static') return { Static: formatLsn(mode.lsn) };
  return mode.kind === 'primary' ? 'Primary' : 'Replica';
}
