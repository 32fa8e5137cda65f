import { quoteName, quoteText } from '../../../postgres/quoting.ts';
import { describeSqlError, type Session } from '../../../postgres/session.ts';
import { log } from '../../../telemetry/log.ts';
import type { DatabasePlan } from './plan.ts';
import type { Grants, SourceDatabase } from './survey.ts';

const OBJECT_KINDS = { r: 'TABLES', S: 'SEQUENCES', f: 'FUNCTIONS', T: 'TYPES', n: 'SCHEMAS', L: 'LARGE OBJECTS' };

/** A name with a dot that Postgres does not know is an application's own, unless a library may yet claim it. */
const IS_FOR_ANY_USER = `
  SELECT coalesce(
    (SELECT context = 'user' FROM pg_settings WHERE lower(name) = lower($1)),
    $1 LIKE '%.%' AND lower(split_part($1, '.', 1)) <> ALL ($2)
  ) AS "isForAnyUser"`;

export interface ClusterFacts {
  roles: ReadonlySet<string>;
  /** The names of the installation's loadable modules. */
  libraries: string[];
  /** Set if the spec uses one: the catalog step grants it each database that it creates. */
  privilegedRole: string | undefined;
}

/** What a dump has only together with CREATE DATABASE, or only for a superuser to run. Call it in the database. */
export async function applyProperties(session: Session, plan: DatabasePlan, cluster: ClusterFacts): Promise<void> {
  const { source, owner, listed } = plan;
  const database = `DATABASE ${quoteName(source.name)}`;
  const publicSchema = source.schemas.find(({ name }) => name === 'public');
  await session.batch([
    `ALTER ${database} OWNER TO ${quoteName(owner)}`,
    `ALTER ${database} CONNECTION LIMIT ${Math.max(-1, source.columns.datconnlimit)}`,
    ...(source.comment === null ? [] : [`COMMENT ON ${database} IS ${quoteText(source.comment)}`]),
    ...replaceGrants(database, source),
    ...(listed && cluster.privilegedRole ? [`GRANT ALL ON ${database} TO ${quoteName(cluster.privilegedRole)}`] : []),
    // A new cluster's `public` has grants of its own, which depend on the version.
    ...(publicSchema ? replaceGrants('SCHEMA public', { ...publicSchema, grants: publicSchema.grants ?? [] }) : []),
    ...source.defaultGrants.flatMap(defaultGrantsSql),
  ]);
  for (const setting of source.settings) {
    const reason = await applySetting(session, source.name, setting, cluster);
    const [name] = setting.assignment.split('=');
    if (reason) log.warn(`the setting ${name} of database ${quoteName(source.name)} is left out: ${reason}`);
  }
}

function grantSql(object: string, { role, privilege, isGrantable }: NonNullable<Grants>[number]): string {
  const option = isGrantable ? ' WITH GRANT OPTION' : '';
  return `GRANT ${privilege} ON ${object} TO ${role === null ? 'PUBLIC' : quoteName(role)}${option}`;
}

/** The owner here has all rights already, and may be another than the source's. */
function replaceGrants(object: string, { owner, grants }: { owner: string; grants: Grants }): string[] {
  if (!grants) return [];
  const others = grants.filter(({ role }) => role !== owner);
  return [`REVOKE ALL ON ${object} FROM PUBLIC`, ...others.map((grant) => grantSql(object, grant))];
}

/** Those for one schema add to Postgres's defaults, and those for all replace them. */
function defaultGrantsSql({ role, schema, kind, grants }: SourceDatabase['defaultGrants'][number]): string[] {
  const alter = `ALTER DEFAULT PRIVILEGES FOR ROLE ${quoteName(role)}${schema ? ` IN SCHEMA ${quoteName(schema)}` : ''}`;
  return [
    ...(schema ? [] : [`REVOKE ALL ON ${OBJECT_KINDS[kind]} FROM PUBLIC, ${quoteName(role)}`]),
    ...(grants ?? []).map((grant) => grantSql(OBJECT_KINDS[kind], grant)),
  ].map((action) => `${alter} ${action}`);
}

/** Gives the reason if the setting cannot carry over. */
async function applySetting(
  session: Session,
  database: string,
  { role, assignment }: SourceDatabase['settings'][number],
  cluster: ClusterFacts,
): Promise<string | undefined> {
  const [, name = '', value = ''] = /^([^=]*)=(.*)$/s.exec(assignment) ?? [];
  if (role !== null && !cluster.roles.has(role)) return `it is for role ${quoteName(role)}, which the spec lacks`;
  const { isForAnyUser } = await session.one<{ isForAnyUser: boolean }>(IS_FOR_ANY_USER, [name, cluster.libraries]);
  if (!isForAnyUser) return 'it is not one that any user may set in this Postgres';
  const scope = `${role === null ? '' : `ROLE ${quoteName(role)} IN `}DATABASE ${quoteName(database)}`;
  try {
    // By way of the session, so that a list such as search_path need not be taken apart and quoted again.
    await session.batch([
      `SELECT pg_catalog.set_config(${quoteText(name)}, ${quoteText(value)}, true)`,
      `ALTER ${scope} SET ${name.split('.').map(quoteName).join('.')} FROM CURRENT`,
    ]);
    return undefined;
  } catch (error) {
    if (!session.isOpen) throw error;
    return describeSqlError(error);
  }
}
