import { isDeepStrictEqual } from 'node:util';
import { formatLsn } from '../spec/lsn.ts';
import { refuseIfAny } from '../spec/problems.ts';
import type { Mode, Spec } from '../spec/spec.ts';

function describeMode(mode: Mode): string {
  if (mode.kind === 'static') return `Static at ${formatLsn(mode.lsn)}`;
  return mode.kind === 'primary' ? 'Primary' : 'Replica';
}

function fixedFields({ storage, mode }: Spec): Record<string, string | undefined> {
  const neon = storage.kind === 'neon' ? storage : undefined;
  return {
    'storage.kind': storage.kind,
    tenant_id: neon?.tenantId,
    timeline_id: neon?.timelineId,
    mode: describeMode(mode),
  };
}

/** Refuses a spec that describes other data than the running compute has. */
export function checkSameCompute(running: Spec, next: Spec): void {
  const wanted = fixedFields(next);
  refuseIfAny(
    Object.entries(fixedFields(running)).flatMap(([path, from]) => {
      const to = wanted[path];
      if (from === undefined || to === undefined || from === to) return [];
      const remedy = from === 'Replica' && to === 'Primary' ? 'use /promote' : 'start a new compute';
      return { path, message: `cannot change from ${from} to ${to} on a running compute; ${remedy}` };
    }),
  );
}

/** Whether pages are to come from other pageservers, or to be spread over them in another way. */
export function movesPageservers({ storage: from }: Spec, { storage: to }: Spec): boolean {
  if (from.kind !== 'neon' || to.kind !== 'neon') return false;
  return from.stripeSize !== to.stripeSize || !isDeepStrictEqual(from.shards, to.shards);
}
