import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { quoteName, quoteText } from '../postgres/quoting.ts';
import { describeSqlError, type Session } from '../postgres/session.ts';
import type { RoleSpec } from '../spec/catalog-spec.ts';
import { withDeadline } from '../system/time.ts';
import { count } from '../telemetry/counters.ts';
import { log } from '../telemetry/log.ts';
import { type OwnTable, readTableState } from './read/own-table.ts';
import type { CatalogProfile } from './types.ts';

const TIMEOUT_MS = 300_000;
const PROGRESS: OwnTable = { schema: 'neon_migration', name: 'migration_id', columns: ['key', 'id'] };

interface Cluster {
  session: Session;
  /** Quoted. */
  privileged: string;
  privilegedName: string;
  version: number;
  listedRoles: RoleSpec[];
}

type Migration = (cluster: Cluster) => string[] | Promise<string[]>;

const withdrawn: Migration = () => [];

/** A migration's id is its position, from 1. The ids are compute_ctl's, so that either can follow the other. */
const MIGRATIONS: Migration[] = [
  ({ privileged }) => [`ALTER ROLE ${privileged} BYPASSRLS`],
  resetRoleAttributes,
  ({ privileged, version }) => (version >= 16 ? [`GRANT pg_create_subscription TO ${privileged}`] : []),
  ({ privileged }) => [`GRANT pg_monitor TO ${privileged} WITH ADMIN OPTION`],
  withdrawn,
  withdrawn,
  withdrawn,
  withdrawn,
  withdrawn,
  ({ privileged, version }) =>
    version >= 16 ? [`GRANT EXECUTE ON FUNCTION pg_export_snapshot(), pg_log_standby_snapshot() TO ${privileged}`] : [],
  ({ privileged }) => [`GRANT EXECUTE ON FUNCTION pg_show_replication_origin_status() TO ${privileged}`],
  ({ privileged }) => [`GRANT pg_signal_backend TO ${privileged} WITH ADMIN OPTION`],
];

/** The privileged role's members get INHERIT, and other roles lose BYPASSRLS, unless the spec says otherwise. */
async function resetRoleAttributes({ session, privilegedName, listedRoles }: Cluster): Promise<string[]> {
  const roles = await session.query<{ name: string; isMember: boolean }>(
    `SELECT rolname AS name, is_member AS "isMember"
     FROM pg_authid, pg_has_role(oid, ${quoteText(privilegedName)}, 'MEMBER') is_member
     WHERE rolname !~ '^pg_' AND CASE WHEN is_member THEN NOT rolinherit ELSE rolbypassrls END`,
  );
  const listed = new Map(listedRoles.map(({ name, flags }) => [name, flags]));
  return roles
    .filter(({ name, isMember }) => listed.get(name)?.[isMember ? 'INHERIT' : 'BYPASSRLS'] === undefined)
    .map(({ name, isMember }) => `ALTER ROLE ${quoteName(name)} ${isMember ? 'INHERIT' : 'NOBYPASSRLS'}`);
}

/** Runs the migrations that this Neon cluster has not had, each in a transaction with its id. Throws if one fails. */
export async function migrate(
  admin: Admin,
  profile: CatalogProfile,
  signal: AbortSignal,
  listedRoles: RoleSpec[] = [],
): Promise<void> {
  if (profile.flavour !== 'neon') return;
  await withDeadline('migrating the catalog', TIMEOUT_MS, signal, (limit) =>
    admin.useAlone(MAINTENANCE_DATABASE, 'migrations', limit, async (session) => {
      const { privilegedRole: privilegedName } = profile;
      const privileged = quoteName(privilegedName);
      const cluster = { session, privileged, privilegedName, version: admin.majorVersion, listedRoles };
      const reached = await readProgress(session);
      for (const [index, migration] of MIGRATIONS.entries()) {
        if (index >= reached) await runMigration(cluster, index + 1, migration, limit);
      }
      if (reached < MIGRATIONS.length) log.info({ from: reached, to: MIGRATIONS.length }, 'migrated the catalog');
    }),
  );
}

async function runMigration(cluster: Cluster, id: number, migration: Migration, signal: AbortSignal): Promise<void> {
  const advance = `INSERT INTO neon_migration.migration_id AS stored (key, id) VALUES (0, ${id})
    ON CONFLICT (key) DO UPDATE SET id = greatest(stored.id, excluded.id)`;
  try {
    await cluster.session.batch([...(await migration(cluster)), advance]);
  } catch (error) {
    signal.throwIfAborted();
    count('compute_ctl_db_migration_failed_total', { migration_id: String(id) });
    throw new Error(`migration ${id} failed: ${describeSqlError(error)}`, { cause: error });
  }
}

async function readProgress(session: Session): Promise<number> {
  const state = await readTableState(session, PROGRESS);
  if ((state.hasSchema && !state.isSchemaSuperusers) || (state.exists && !state.isPlain)) {
    throw new Error('neon_migration.migration_id or its schema was not made by the agent; rename it');
  }
  if (state.exists) {
    const [row] = await session.query<{ id: string }>('SELECT id FROM neon_migration.migration_id WHERE key = 0');
    return Number(row?.id ?? 0);
  }
  await session.batch([
    ...(state.hasSchema ? [] : ['CREATE SCHEMA neon_migration']),
    'CREATE TABLE neon_migration.migration_id (key integer PRIMARY KEY, id bigint NOT NULL DEFAULT 0)',
    'INSERT INTO neon_migration.migration_id VALUES (0, 0)',
  ]);
  return 0;
}
