import { quoteName, quoteText } from '../../../postgres/quoting.ts';
import { describeSqlError, type Session } from '../../../postgres/session.ts';
import { type Problem, refuse, refuseIfAny, shown } from '../../../spec/problems.ts';
import type { Confinement } from './confinement.ts';
import type { DatabasePlan } from './plan.ts';

const LOCALE_PROVIDER_SINCE = 15;

const AVAILABLE_EXTENSIONS = `
  SELECT name, trusted OR NOT superuser AS "isTrusted"
  FROM pg_available_extension_versions JOIN pg_available_extensions USING (name) WHERE version = default_version`;

/** The tables whose rows a dump has although an extension owns them, and the wrappers that a server needs. */
const EXTENSION_OBJECTS = `
  SELECT 'TABLE ' || unnest(extconfig)::regclass AS object FROM pg_extension
  UNION ALL SELECT format('FOREIGN DATA WRAPPER %I', fdwname) FROM pg_foreign_data_wrapper`;

/** For each extension of this installation, whether a plain role may create it. */
export type ExtensionTrust = ReadonlyMap<string, boolean>;

/** An untrusted extension can let its users act as a superuser, so it takes the spec's word to install one. */
export async function checkExtensions(session: Session, plans: DatabasePlan[]): Promise<ExtensionTrust> {
  const rows = await session.query<{ name: string; isTrusted: boolean }>(AVAILABLE_EXTENSIONS);
  const trust = new Map(rows.map(({ name, isTrusted }) => [name, isTrusted]));
  const problems = plans.flatMap(({ source, path, listed }) =>
    source.extensions.flatMap(({ name }): Problem[] => {
      const uses = `database ${shown(source.name)} uses extension ${shown(name)}`;
      if (!trust.has(name)) return [{ path, message: `${uses}, which this Postgres lacks; install it` }];
      if (trust.get(name) || listed?.extensions.some((extension) => extension.name === name)) return [];
      const advice = "to allow that, list it among the database's extensions in cluster.databases";
      return [{ path, message: `${uses}, which only a superuser may install; ${advice}` }];
    }),
  );
  refuseIfAny(problems);
  return trust;
}

export async function createDatabase(session: Session, plan: DatabasePlan, majorVersion: number): Promise<void> {
  const options = Object.entries(plan.creation)
    .filter(
      ([option, value]) => majorVersion >= LOCALE_PROVIDER_SINCE || option !== 'LOCALE_PROVIDER' || value !== 'libc',
    )
    .map(([option, value]) => `${option} ${quoteText(value)}`);
  try {
    await session.query(`CREATE DATABASE ${quoteName(plan.source.name)} ${options.join(' ')}`);
  } catch (error) {
    const advice = 'install its locale on this machine, or give it another with its options in cluster.databases';
    refuse(plan.path, `cannot create database ${shown(plan.source.name)}: ${describeSqlError(error)}; ${advice}`);
  }
}

/**
 * Makes the schemas and extensions while the database is empty: the one time at which a superuser's work there can meet
 * nothing of the source's.
 */
export async function prepareDatabase(
  session: Session,
  { source, schemas, listed }: DatabasePlan,
  trust: ExtensionTrust,
  confinement: Confinement,
): Promise<void> {
  const [loader, owners] = [quoteName(confinement.loader), quoteName(confinement.owners)];
  await session.batch([
    `ALTER DATABASE ${quoteName(source.name)} OWNER TO ${loader}`,
    ...(schemas.some(({ name }) => name === 'public') ? [] : ['DROP SCHEMA public']),
    ...schemas.flatMap(({ name, owner }) => [
      `CREATE SCHEMA IF NOT EXISTS ${quoteName(name)}`,
      `ALTER SCHEMA ${quoteName(name)} OWNER TO ${quoteName(owner)}`,
      // Only a superuser may give an object to a role that could not have created it.
      `GRANT ALL ON SCHEMA ${quoteName(name)} TO ${owners}`,
    ]),
  ]);
  for (const { name, schema } of source.extensions) {
    const version = listed?.extensions.find((extension) => extension.name === name)?.version;
    const create = `CREATE EXTENSION ${quoteName(name)} SCHEMA ${quoteName(schema)}`;
    await session.batch([
      ...(trust.get(name) ? [`SET LOCAL ROLE ${loader}`] : []),
      version === undefined ? create : `${create} VERSION ${quoteText(version)}`,
    ]);
  }
  for (const { object } of await session.query<{ object: string }>(EXTENSION_OBJECTS)) {
    await session.query(`GRANT ALL ON ${object} TO ${owners}`);
  }
}
