import type { DatabaseOptions, DatabaseSpec } from '../../../spec/catalog-spec.ts';
import { type Problem, refuseIfAny, shown } from '../../../spec/problems.ts';
import type { Spec } from '../../../spec/spec.ts';
import type { Grants, Obstacle, SourceDatabase } from './survey.ts';

const MOST_NAMED = 10;
const PROVIDERS = { c: 'libc', i: 'icu', b: 'builtin' };
/** Stands for whoever owns the database. */
const DATABASE_OWNER = 'pg_database_owner';

const OBSTACLES: Record<Obstacle['kind'], (objects: string) => string> = {
  unreadable: (objects) => `the user in storage.connstring may not read ${objects}; grant it SELECT on them`,
  'row security': (objects) =>
    `row-level security would hide rows of ${objects} from the user in storage.connstring; ` +
    'give that user BYPASSRLS, or connect as the owner of tables that do not force it',
  'needs a superuser': (objects) =>
    `only a superuser can create ${objects}, and nothing from the source runs as one here; ` +
    'drop them from the source, or move them into an extension',
};

/** One database as it is to be made here. */
export interface DatabasePlan {
  source: SourceDatabase;
  /** Where `storage.databases` names it. */
  path: string;
  /** Its entry in `cluster.databases`, which outranks what the source has. */
  listed: DatabaseSpec | undefined;
  owner: string;
  creation: DatabaseOptions['creation'];
  schemas: { name: string; owner: string }[];
  /** Every role that will own something in it or have a right there. */
  roles: string[];
}

export function listSome(items: string[]): string {
  const more = items.length > MOST_NAMED ? ` and ${items.length - MOST_NAMED} more` : '';
  return items.slice(0, MOST_NAMED).join(', ') + more;
}

/** Refuses with everything that stands in the way, in all the databases. `roles` are those that will exist here. */
export function planImport(sources: SourceDatabase[], spec: Spec, roles: ReadonlySet<string>): DatabasePlan[] {
  const problems: Problem[] = [];
  const plans = sources.map((source, index): DatabasePlan => {
    const path = `storage.databases[${index}]`;
    const listed = spec.databases.find(({ name }) => name === source.name);
    const owner = listed?.owner ?? source.owner;
    // Before Postgres 15, initdb gave `public` to the first superuser; since then it is the database owner's.
    const schemas = source.schemas.map(({ name, owner, isAsInitdbLeftIt }) => ({
      name,
      owner: isAsInitdbLeftIt && !spec.roles.some((role) => role.name === owner) ? DATABASE_OWNER : owner,
    }));
    const uses = roleUses(source, owner, schemas);
    const lacking = [...uses].filter(([role]) => !roles.has(role));
    if (lacking.length > 0) {
      const named = lacking.map(([role, use]) => `${shown(role)} (${use})`).join(', ');
      const message = `database ${shown(source.name)} needs roles that the spec lacks: ${named}; add them to cluster.roles`;
      problems.push({ path, message });
    }
    for (const [kind, describe] of Object.entries(OBSTACLES)) {
      const objects = source.obstacles.filter((obstacle) => obstacle.kind === kind).map(({ object }) => object);
      if (objects.length === 0) continue;
      problems.push({ path, message: `in database ${shown(source.name)}, ${describe(listSome(objects))}` });
    }
    return { source, path, listed, owner, creation: creationOptions(source, listed), schemas, roles: [...uses.keys()] };
  });
  refuseIfAny(problems);
  return plans;
}

/** For each role, one reason why it is needed. Postgres's own roles are in every cluster. */
function roleUses(source: SourceDatabase, owner: string, schemas: DatabasePlan['schemas']): Map<string, string> {
  const grantees = (grants: Grants, formerOwner: string, object: string): [string, string][] =>
    (grants ?? []).flatMap(({ role }) =>
      role === null || role === formerOwner ? [] : [[role, `has rights on ${object}`]],
    );
  const uses = new Map([
    ...grantees(source.grants, source.owner, 'the database'),
    ...source.schemas.flatMap(({ name, owner, grants }) => grantees(grants, owner, `schema ${name}`)),
    ...source.roleUses.map(({ role, use }): [string, string] => [role, use]),
    ...schemas.map(({ name, owner }): [string, string] => [owner, `owns schema ${name}`]),
    [owner, 'owns the database'],
  ]);
  return new Map([...uses].filter(([role]) => !role.startsWith('pg_')));
}

/** A locale in the spec replaces the source's as a whole, since its parts must fit together. */
function creationOptions({ encoding, columns }: SourceDatabase, listed?: DatabaseSpec): DatabaseOptions['creation'] {
  const wanted = listed?.creation ?? {};
  const provider = PROVIDERS[columns.datlocprovider ?? 'c'];
  const providerLocale = columns.datlocale ?? columns.daticulocale;
  const sourceLocale = {
    LC_COLLATE: columns.datcollate,
    LC_CTYPE: columns.datctype,
    LOCALE_PROVIDER: provider,
    ...(providerLocale && { [provider === 'icu' ? 'ICU_LOCALE' : 'BUILTIN_LOCALE']: providerLocale }),
    ...(columns.daticurules && { ICU_RULES: columns.daticurules }),
  };
  const wantsLocale = Object.keys(wanted).some((option) => /LOCALE|^LC_|^ICU_/.test(option));
  return { ENCODING: encoding, ...(!wantsLocale && sourceLocale), ...wanted, TEMPLATE: 'template0' };
}
