import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { quoteName } from '../postgres/quoting.ts';
import { describeSqlError, type Session } from '../postgres/session.ts';
import type { DatabaseSpec } from '../spec/catalog-spec.ts';
import { databasesToEnter, hasSchemasOrGrants, planContents } from './decide/contents.ts';
import type { Draft } from './decide/draft.ts';
import { grantRulesOf } from './decide/grants.ts';
import { EnteredDatabases, type Fingerprints, readFingerprints } from './entered-databases.ts';
import { inParallel } from './in-parallel.ts';
import { type Contents, readContents, readGrantChanges } from './read/contents.ts';
import { concerning } from './steps.ts';
import type { Stage } from './types.ts';

/** Lends a session in a database, within a time limit. */
export type Reader = <T>(database: string, work: (session: Session) => Promise<T>) => Promise<T>;

/** The part of a plan that lies inside the listed databases. Trouble in one of them stays there. */
export class ContentsPlanner {
  readonly #admin: Admin;
  readonly #draft: Draft;
  readonly #read: Reader;
  readonly #entered: EnteredDatabases;
  readonly #exactFor: string;
  readonly #contents = new Map<number, Contents>();
  readonly #unreadable = new Set<string>();
  #fingerprints: Fingerprints = new Map();

  constructor(admin: Admin, draft: Draft, read: Reader) {
    this.#admin = admin;
    this.#draft = draft;
    this.#read = read;
    this.#entered = EnteredDatabases.of(admin);
    this.#exactFor = draft.isExact ? JSON.stringify([...draft.listedRoles]) : '';
  }

  async read(entersEveryDatabase: boolean): Promise<void> {
    await this.#readFingerprints();
    const isKnownToMatch = (wanted: DatabaseSpec): boolean =>
      !entersEveryDatabase && this.#entered.isKnownToMatch(wanted, this.#exactFor, this.#fingerprints);
    await inParallel(
      databasesToEnter(this.#draft, isKnownToMatch),
      this.#admin.concurrency,
      async ([wanted, { oid, name }]) => {
        try {
          this.#contents.set(oid, await this.#read(name, (session) => this.#readOne(session, wanted)));
        } catch (error) {
          const message = `cannot look into database ${quoteName(name)}: ${describeSqlError(error)}`;
          if (!this.#mayFail(wanted)) throw new Error(message, { cause: error });
          this.#unreadable.add(wanted.name);
          this.#draft.warn('', message);
        }
      },
    );
  }

  /** For databases that do not depend on each other. */
  plan(round: DatabaseSpec[]): Stage[] {
    const stages: Stage[] = [];
    for (const wanted of round) {
      for (const [index, jobs] of planContents(this.#draft, wanted, this.#contents).entries()) {
        // So that a real run does what a dry run has shown.
        if (jobs.length > 0) this.#entered.noteDrift(wanted.name);
        (stages[index] ??= []).push(...concerning([wanted.name], jobs.length > 0 && this.#mayFail(wanted), jobs));
      }
    }
    return stages;
  }

  async noteApplied(troubled: ReadonlySet<string>, hasChanged: boolean): Promise<void> {
    if (hasChanged) await this.#readFingerprints();
    const warned = this.#draft.warnings.map(({ path }) => path);
    for (const [index, wanted] of this.#draft.spec.databases.entries()) {
      const { name } = wanted;
      const matches =
        !troubled.has(name) && !this.#unreadable.has(name) && !warned.includes(`cluster.databases[${index}].grants`);
      this.#entered.note({
        wanted,
        exactFor: this.#exactFor,
        fingerprint: matches ? this.#fingerprints.get(name) : undefined,
      });
    }
  }

  #mayFail(wanted: DatabaseSpec): boolean {
    return (
      this.#draft.databases.has(wanted.name) && (this.#draft.admin.isStarting || this.#entered.isAskedTheSame(wanted))
    );
  }

  async #readFingerprints(): Promise<void> {
    if (!this.#draft.spec.databases.some((wanted) => hasSchemasOrGrants(this.#draft, wanted))) return;
    this.#fingerprints = await this.#read(MAINTENANCE_DATABASE, readFingerprints);
  }

  async #readOne(session: Session, wanted: DatabaseSpec): Promise<Contents> {
    const rules = grantRulesOf(this.#draft, wanted);
    return {
      ...(await readContents(session, this.#draft.profile.privilegedRole)),
      grantChanges: rules ? await readGrantChanges(session, rules, this.#admin.majorVersion) : [],
    };
  }
}
