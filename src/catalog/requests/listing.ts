import type { DatabasesAndRoles } from '../../api/catalog.ts';
import { type Admin, MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import { withRequestSession } from './request-session.ts';

const LISTING = `
  SELECT
    (SELECT json_agg(role ORDER BY name)
     FROM (SELECT rolname AS name, rolpassword AS encrypted_password, NULL AS options FROM pg_authid) role) AS roles,
    (SELECT json_agg(database ORDER BY name)
     FROM (SELECT datname AS name, pg_get_userbyid(datdba) AS owner, NULL AS options,
       NOT datallowconn AS restrict_conn, datconnlimit = -2 AS invalid FROM pg_database) database) AS databases`;

export function listDatabasesAndRoles(admin: Admin, signal: AbortSignal): Promise<DatabasesAndRoles> {
  return withRequestSession(admin, 'dbs_and_roles', MAINTENANCE_DATABASE, signal, (session) =>
    session.one<DatabasesAndRoles>(LISTING),
  );
}
