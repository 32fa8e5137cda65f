import * as v from 'valibot';
import { type Setting, settingsOf } from '../conf-text.ts';
import { formatLsn } from '../lsn.ts';
import { fields, lsn, optional, readWith, sqlName, wholeNumber } from './building-blocks.ts';

/** Where a restore stops, as the `recovery_target…` settings that say so. */
export type RecoverTo = Setting[];

const TARGETS = ['time', 'lsn', 'xid', 'name'] as const;
const TIME = /^(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):[0-5]\d(:([0-5]\d|60)(\.\d+)?)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)?$/i;
const LARGEST_TIMELINE = 2 ** 32 - 1;

function isTime(text: string): boolean {
  const day = TIME.exec(text)?.[1];
  // Date rolls 30 February over into March.
  return day !== undefined && (new Date(day).toJSON() as string | null)?.startsWith(day) === true;
}

/** Postgres reads `recovery_target_time` before it has loaded the names of time zones, of which "Z" is one. */
export function withNumericOffsets(settings: Setting[]): Setting[] {
  return settings.map(({ name, value }) => ({
    name,
    value: name === 'recovery_target_time' ? value.replace(/(?<=\d) ?Z$/i, '+00:00') : value,
  }));
}

const XID = 'must be a transaction id, as pg_current_xact_id() gives it';
const TIMELINE = 'must be "latest", "current" or the number of a timeline';

const recoverToFields = fields({
  time: optional(
    v.pipe(v.string(), v.check(isTime, 'must be a time such as "2026-03-01T14:30:00Z"')),
    'Stop at this time (RFC 3339). Without an offset it is read in the `timezone` setting.',
  ),
  lsn: optional(lsn, 'Stop at this position in the WAL.'),
  xid: optional(
    v.union([wholeNumber(3), v.pipe(v.string(), v.regex(/^[1-9]\d{0,18}$/, XID))], XID),
    'Stop at the commit of this transaction.',
  ),
  name: optional(sqlName, 'Stop at the restore point that pg_create_restore_point() gave this name.'),
  inclusive: optional(v.boolean(), 'False stops just before the time, LSN or transaction. Default: true.'),
  timeline: optional(
    v.union([v.literal('latest'), v.literal('current'), wholeNumber(1, LARGEST_TIMELINE)], TIMELINE),
    'The timeline to follow: "latest" (the default), "current" (that of the backup), or a number.',
  ),
});

function asSettings(given: v.InferOutput<typeof recoverToFields>): RecoverTo {
  const targets = TARGETS.filter((target) => given[target] != null);
  if (targets.length > 1) throw new Error(`has ${targets.join(' and ')}; give only one of them`);
  if (targets.length === 0 && given.timeline == null) throw new Error(`needs one of ${TARGETS.join(', ')}`);
  if (given.inclusive != null && (targets[0] ?? 'name') === 'name') {
    throw new Error('has inclusive, which goes only with time, lsn or xid');
  }
  return withNumericOffsets(
    settingsOf({
      recovery_target_time: given.time ?? undefined,
      recovery_target_lsn: given.lsn == null ? undefined : formatLsn(given.lsn),
      recovery_target_xid: given.xid ?? undefined,
      recovery_target_name: given.name ?? undefined,
      recovery_target_inclusive: given.inclusive?.toString(),
      recovery_target_timeline: given.timeline ?? undefined,
    }),
  );
}

/** The field `storage.recover_to`. */
export const recoverTo = optional(
  v.pipe(recoverToFields, readWith(asSettings)),
  'The point at which the restore of a Primary stops. Without it, all WAL that can be had is replayed.',
);
