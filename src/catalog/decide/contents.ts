import { quoteName } from '../../postgres/quoting.ts';
import type { DatabaseSpec } from '../../spec/catalog-spec.ts';
import { didYouMean, shown } from '../../spec/problems.ts';
import type { AvailableExtensions, Contents } from '../read/contents.ts';
import type { Database } from '../read/snapshot.ts';
import { block, stepIn, together } from '../steps.ts';
import type { Job, Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { ensureExtension, whyUnavailable } from './extensions.ts';
import { planGrants } from './grants.ts';
import { awaitsInitSql, planInitSql } from './init-sql.ts';

/** The contents of the databases that were entered, by OID. */
export type ContentsByDatabase = ReadonlyMap<number, Contents>;

/** `zenith_admin` was the admin of Neon's oldest clusters, and `web_access` their role for logins without a password. */
function preparePublicSql(privilegedRole: string): string {
  const toPrivilegedRole = `TO ${quoteName(privilegedRole)} WITH GRANT OPTION`;
  return block(`
DECLARE
  schema_owner name := (SELECT pg_get_userbyid(nspowner) FROM pg_namespace WHERE nspname = 'public');
  database_owner regrole := (SELECT datdba FROM pg_database WHERE datname = current_database());
BEGIN
  IF schema_owner IS NULL THEN RETURN; END IF;
  IF schema_owner IN (current_user, 'zenith_admin') THEN
    EXECUTE format('ALTER SCHEMA public OWNER TO %s', database_owner);
  END IF;
  IF to_regrole('web_access') IS NOT NULL THEN GRANT CREATE ON SCHEMA public TO web_access; END IF;
  ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON SEQUENCES ${toPrivilegedRole};
  ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES ${toPrivilegedRole};
END`);
}

/** Postgres supplies the name, which the database's own encoding may be unable to spell. */
function grantThisDatabaseSql(privilegedRole: string): string {
  const grant = `format('GRANT ALL ON DATABASE %I TO ${quoteName(privilegedRole)}', current_database())`;
  return block(`BEGIN EXECUTE ${grant}; END`);
}

/** The listed databases that may have work inside, and can be entered now. No other is entered. */
export function databasesToEnter(
  draft: Draft,
  isKnownToMatch: (wanted: DatabaseSpec) => boolean,
): [DatabaseSpec, Database][] {
  const prepared = new Set(draft.snapshot.preparedDatabases);
  return draft.spec.databases.flatMap((wanted): [DatabaseSpec, Database][] => {
    const database = draft.databases.get(wanted.name);
    if (!database?.allowConnections || !draft.willAllowConnections(wanted.name)) return [];
    const hasWork =
      wanted.extensions.length > 0 ||
      (draft.profile.flavour === 'neon' && !prepared.has(database.oid)) ||
      awaitsInitSql(draft, wanted) ||
      (hasSchemasOrGrants(draft, wanted) && !isKnownToMatch(wanted));
    return hasWork ? [[wanted, database]] : [];
  });
}

export function hasSchemasOrGrants({ isExact }: Draft, { schemas, grants }: DatabaseSpec): boolean {
  return isExact || Boolean(schemas?.length) || Boolean(grants?.length);
}

/** The jobs inside one listed database, in order. Where its contents are unknown, they do no harm if not needed. */
export function planContents(draft: Draft, wanted: DatabaseSpec, contentsByDatabase: ContentsByDatabase): Job[][] {
  const { name, extensions } = wanted;
  if (!draft.willAllowConnections(name)) {
    const message = `database ${shown(name)} does not allow connections, so its contents are not looked at`;
    if (extensions.length > 0 || wanted.schemas || wanted.grants || wanted.initSql)
      draft.warn(`cluster.databases[${draft.spec.databases.indexOf(wanted)}]`, message);
    return [];
  }
  const database = draft.databases.get(name);
  const contents = database && contentsByDatabase.get(database.oid);
  if (database?.allowConnections && !contents) return [];

  const steps: Step[] = [];
  if (draft.profile.flavour === 'neon' && (contents?.publicNeedsWork ?? true)) {
    const sql = [preparePublicSql(draft.profile.privilegedRole)];
    // CREATE DATABASE commits on its own, so a kill can come between it and the grant.
    if (database?.hasGrants === false) sql.push(grantThisDatabaseSql(draft.profile.privilegedRole));
    steps.push(stepIn(name, 'prepare_schema', 'public', sql));
  }
  steps.push(...planSchemas(draft, wanted, contents));
  steps.push(...extensions.flatMap((extension) => ensureExtension(name, extension, contents?.extensions ?? [])));
  const initSql = planInitSql(draft, wanted);
  const keepsOwner = draft.roles.get(wanted.owner)?.oid === database?.ownerOid;
  const isAsRead = steps.length + initSql.length === 0 && keepsOwner && !renamesRoles(draft);
  if (contents && isAsRead) warnOfMissingSchemas(draft, wanted, contents);
  // The scripts have a session of their own, since they may change its settings.
  return [steps, initSql, planGrants(draft, wanted, isAsRead ? contents?.grantChanges : undefined)].map(together);
}

/** Whether a role still has the name that it is to lose, under which its grants were read. */
function renamesRoles({ spec, roles }: Draft): boolean {
  return spec.deltas.length > 0 && [...roles].some(([name, role]) => name !== role.name);
}

function planSchemas(
  draft: Draft,
  { name: database, owner: databaseOwner, schemas = [] }: DatabaseSpec,
  contents: Contents | undefined,
): Step[] {
  return schemas.flatMap(({ name, owner }) => {
    const present = contents?.schemas.find((schema) => schema.name === name);
    if (present && (owner === undefined || draft.roles.get(owner)?.oid === present.ownerOid)) return [];
    const [schema, newOwner] = [quoteName(name), quoteName(owner ?? databaseOwner)];
    const sql = present ? [] : [`CREATE SCHEMA IF NOT EXISTS ${schema} AUTHORIZATION ${newOwner}`];
    // Also after a CREATE: it may have come with the template.
    if (owner !== undefined) sql.push(`ALTER SCHEMA ${schema} OWNER TO ${newOwner}`);
    return stepIn(database, present ? 'alter_schema' : 'create_schema', name, sql, ` owned by ${newOwner}`);
  });
}

function warnOfMissingSchemas(draft: Draft, wanted: DatabaseSpec, { schemas }: Contents): void {
  const names = schemas.map(({ name }) => name);
  for (const missing of new Set(
    wanted.grants?.flatMap((grant) => grant.schemas?.filter((name) => !names.includes(name)) ?? []),
  )) {
    const message = `database ${shown(wanted.name)} has no schema ${shown(missing)}${didYouMean(missing, names)}, so nothing is granted in it`;
    draft.warn(`cluster.databases[${draft.spec.databases.indexOf(wanted)}].grants`, message);
  }
}

/** Refuses extensions that these steps could not install. The store's are not on disk until they are asked for. */
export function checkExtensions(draft: Draft, steps: Step[], available: AvailableExtensions): void {
  const planned = new Set(steps.map(({ database, target }) => JSON.stringify([database, target])));
  draft.spec.databases.forEach(({ name, extensions }, index) => {
    extensions.forEach((extension, position) => {
      if (!planned.has(JSON.stringify([name, extension.name]))) return;
      const reason = !draft.spec.remoteExtensions?.offered.has(extension.name) && whyUnavailable(extension, available);
      if (reason)
        draft[draft.databases.has(name) ? 'obstruct' : 'refuse'](
          `cluster.databases[${index}].extensions[${position}]`,
          reason,
        );
    });
  });
}
