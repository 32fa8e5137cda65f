import type { Session } from '../../postgres/session.ts';
import { INSTALLED_EXTENSIONS, type InstalledExtension } from './snapshot.ts';

/** What can be seen only from inside a database. */
export interface Contents {
  extensions: InstalledExtension[];
  /** Whether it has a schema `public` that the admin owns, or that lacks the privileged role's default privileges. */
  publicNeedsWork: boolean;
}

export function readContents(session: Session, privilegedRole: string): Promise<Contents> {
  return session.one<Contents>(
    `SELECT (SELECT coalesce(json_agg(item), '[]') FROM (${INSTALLED_EXTENSIONS}) item) AS extensions,
       EXISTS (
         SELECT FROM pg_namespace schema, pg_database database
         WHERE nspname = 'public' AND datname = current_database() AND (
           (pg_get_userbyid(nspowner) = current_user AND nspowner <> datdba)
           OR 2 > (SELECT count(DISTINCT defaclobjtype) FROM pg_default_acl, aclexplode(defaclacl)
             WHERE defaclnamespace = schema.oid AND defaclobjtype IN ('r', 'S') AND is_grantable
               AND pg_get_userbyid(defaclrole) = current_user AND pg_get_userbyid(grantee) = $1))
       ) AS "publicNeedsWork"`,
    [privilegedRole],
  );
}

/** The extensions that the installation has, each with the schema that it insists on, if any. */
export type AvailableExtensions = ReadonlyMap<string, string | null>;

export async function readAvailableExtensions(session: Session): Promise<AvailableExtensions> {
  const rows = await session.query<{ name: string; schema: string | null }>(
    'SELECT name, min(schema::text) AS schema FROM pg_available_extension_versions() GROUP BY name',
  );
  return new Map(rows.map(({ name, schema }) => [name, schema]));
}
