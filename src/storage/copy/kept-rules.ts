import type { Mode } from '../../spec/spec.ts';
import type { KeptMark } from '../mark.ts';

const AS_IT_IS = 'to run it as it is, give mode Primary';
const NEW_COPY = 'for a new copy, give an empty directory with --pgdata';

/** Why a spec may not run data that is already there, as the end of a sentence that names the directory. */
export function refusalOfKeptData(kept: KeptMark, origin: KeptMark['origin'], mode: Mode): string | undefined {
  if (kept.role === 'standby') {
    if (mode.kind !== 'primary') return undefined;
    return `holds a standby, and only a promotion makes it writable: start it as a Replica and POST /promote; ${NEW_COPY}`;
  }
  if (mode.kind !== 'primary') {
    const history = kept.role === 'promoted' ? 'was promoted' : 'holds a primary';
    const storage = kept.origin === origin ? '' : ' and storage {"kind": "local"}';
    return `${history}, so it may have the only copy of its writes and cannot be a standby; ${AS_IT_IS}${storage}; ${NEW_COPY}`;
  }
  if (kept.origin === origin) return undefined;
  return `holds data from ${kept.origin} storage, not ${origin}; ${AS_IT_IS} and storage {"kind": "local"}; ${NEW_COPY}`;
}
