import type { Spec } from '../../spec/spec.ts';
import type { KeptMark } from '../mark.ts';

const AS_IT_IS = 'to run it as it is, give mode Primary';
const NEW_COPY = 'for a new copy, give an empty directory with --pgdata';

/** What a mark records as the origin of data that this spec bootstraps. */
export function originOf({ storage }: Spec): KeptMark['origin'] {
  if (storage.kind === 'neon') throw new Error('data on Neon storage is never kept');
  return storage.kind;
}

/** Why a spec may not run data that is already there, as the end of a sentence that names the directory. */
export function refusalOfKeptData(kept: KeptMark, spec: Spec, isInRecovery: boolean): string | undefined {
  const origin = originOf(spec);
  if (origin === 'local') {
    if (kept.role === 'primary' || !isInRecovery) return undefined;
    const advice = kept.role === 'promoted' ? 'as a Primary, to finish its promotion' : 'and promote it first';
    return `holds a standby of ${kept.origin} storage; start it with that storage, ${advice}`;
  }
  if (kept.role === 'standby') {
    if (spec.mode.kind !== 'primary') return undefined;
    return `holds a standby, and only a promotion makes it writable: start it as a Replica and POST /promote; ${NEW_COPY}`;
  }
  if (spec.mode.kind !== 'primary') {
    const history = kept.role === 'promoted' ? 'was promoted' : 'holds a primary';
    const storage = kept.origin === origin ? '' : ' and storage {"kind": "local"}';
    return `${history}, so it may have the only copy of its writes and cannot be a standby; ${AS_IT_IS}${storage}; ${NEW_COPY}`;
  }
  if (kept.origin === origin) return undefined;
  return `holds data from ${kept.origin} storage, not ${origin}; ${AS_IT_IS} and storage {"kind": "local"}; ${NEW_COPY}`;
}
