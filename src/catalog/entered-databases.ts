import { isDeepStrictEqual } from 'node:util';
import type { Admin } from '../postgres/admin.ts';
import type { Session } from '../postgres/session.ts';
import type { DatabaseSpec } from '../spec/catalog-spec.ts';

/** Changes when a role gains or loses an object, or all of its privileges on one. It is read from outside. */
const FINGERPRINTS = `
  SELECT datname AS name, pg_database.oid || ' ' || coalesce(hash, 0) || ' ' || coalesce(datacl::text, '') AS fingerprint
  FROM pg_database LEFT JOIN (
    SELECT dbid, sum(hashtextextended(concat_ws(' ', classid, objid, objsubid, refobjid, deptype), 0)) AS hash
    FROM pg_shdepend GROUP BY dbid
  ) dependencies ON dbid = pg_database.oid`;

export type Fingerprints = ReadonlyMap<string, string>;

export async function readFingerprints(session: Session): Promise<Fingerprints> {
  const rows = await session.query<{ name: string; fingerprint: string }>({ name: 'fingerprints', text: FINGERPRINTS });
  return new Map(rows.map(({ name, fingerprint }) => [name, fingerprint]));
}

interface Reconciled {
  wanted: DatabaseSpec;
  /** The roles that an exact spec listed. */
  exactFor: string;
  /** Undefined unless it matched `wanted`. */
  fingerprint: string | undefined;
}

const byRun = new WeakMap<Admin, EnteredDatabases>();

/** What each database was last brought in line with, in one run of Postgres. It spares entering most of them again. */
export class EnteredDatabases {
  readonly #byName = new Map<string, Reconciled>();

  static of(admin: Admin): EnteredDatabases {
    const entered = byRun.get(admin) ?? new EnteredDatabases();
    byRun.set(admin, entered);
    return entered;
  }

  /** Whether the spec asks nothing new of it, so that a failure there is not the spec's fault. */
  isAskedTheSame(wanted: DatabaseSpec): boolean {
    const before = this.#byName.get(wanted.name)?.wanted;
    return before === wanted || isDeepStrictEqual(before, wanted);
  }

  isKnownToMatch(wanted: DatabaseSpec, exactFor: string, fingerprints: Fingerprints): boolean {
    const reconciled = this.#byName.get(wanted.name);
    const isUnchanged =
      reconciled?.fingerprint !== undefined && reconciled.fingerprint === fingerprints.get(wanted.name);
    return isUnchanged && reconciled.exactFor === exactFor && this.isAskedTheSame(wanted);
  }

  note(reconciled: Reconciled): void {
    this.#byName.set(reconciled.wanted.name, reconciled);
  }

  noteDrift(name: string): void {
    const reconciled = this.#byName.get(name);
    if (reconciled) reconciled.fingerprint = undefined;
  }
}
