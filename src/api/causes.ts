import type { ActivityCause } from './activity.ts';

/** Such as `query of app in shop`. */
export function describeCause({ kind, who, database, detail }: ActivityCause): string {
  return `${kind}${who ? ` of ${who}` : ''}${database ? ` in ${database}` : ''}${detail ? ` (${detail})` : ''}`;
}
