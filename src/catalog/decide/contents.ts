import { quoteName } from '../../postgres/quoting.ts';
import type { DatabaseSpec } from '../../spec/catalog-spec.ts';
import { shown } from '../../spec/problems.ts';
import type { AvailableExtensions, Contents } from '../read/contents.ts';
import type { Database } from '../read/snapshot.ts';
import { block, stepIn } from '../steps.ts';
import type { Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { ensureExtension, whyUnavailable } from './extensions.ts';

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
export function databasesToEnter(draft: Draft): Database[] {
  const prepared = new Set(draft.snapshot.preparedDatabases);
  return draft.spec.databases.flatMap(({ name, extensions }) => {
    const database = draft.databases.get(name);
    if (!database?.allowConnections || !draft.willAllowConnections(name)) return [];
    return extensions.length > 0 || (draft.profile.flavour === 'neon' && !prepared.has(database.oid)) ? database : [];
  });
}

/** The steps inside one listed database. Where its contents are unknown, they are ones that do no harm if not needed. */
export function planContents(draft: Draft, wanted: DatabaseSpec, contentsByDatabase: ContentsByDatabase): Step[] {
  const { name, extensions } = wanted;
  if (!draft.willAllowConnections(name)) {
    const message = `database ${shown(name)} does not allow connections, so its extensions are not looked at`;
    if (extensions.length > 0) draft.warn(`cluster.databases[${draft.spec.databases.indexOf(wanted)}]`, message);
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
  return steps.concat(extensions.flatMap((extension) => ensureExtension(name, extension, contents?.extensions ?? [])));
}

/** Refuses extensions that these steps could not install. The store's are not on disk until they are asked for. */
export function checkExtensions(draft: Draft, steps: Step[], available: AvailableExtensions): void {
  const planned = new Set(steps.map(({ database, target }) => JSON.stringify([database, target])));
  draft.spec.databases.forEach(({ name, extensions }, index) => {
    extensions.forEach((extension, position) => {
      if (!planned.has(JSON.stringify([name, extension.name]))) return;
      const reason = !draft.spec.remoteExtensions?.offered.has(extension.name) && whyUnavailable(extension, available);
      if (reason) draft.refuse(`cluster.databases[${index}].extensions[${position}]`, reason);
    });
  });
}
