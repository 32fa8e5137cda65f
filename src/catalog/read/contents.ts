import type { Session } from '../../postgres/session.ts';
import { grantChangesSql, type GrantRules } from '../grant-rules.ts';
import { INSTALLED_EXTENSIONS, type InstalledExtension } from './snapshot.ts';

/** What can be seen only from inside a database. */
export interface Contents {
  extensions: InstalledExtension[];
  /** Whether it has a schema `public` that the admin owns, or that lacks the privileged role's default privileges. */
  publicNeedsWork: boolean;
  schemas: { name: string; ownerOid: number }[];
  grantChanges: GrantChange[];
}

/** A role that lacks a privilege, or has one too many. */
export interface GrantChange {
  role: string;
  isGrant: boolean;
}

export async function readGrantChanges(
  session: Session,
  rules: GrantRules,
  serverVersion: number,
): Promise<GrantChange[]> {
  return session.query<GrantChange>(
    `SELECT DISTINCT role, "isGrant" FROM (${grantChangesSql(rules, serverVersion)}) changes`,
  );
}

export function readContents(session: Session, privilegedRole: string): Promise<Omit<Contents, 'grantChanges'>> {
  return session.one(
    `SELECT (SELECT coalesce(json_agg(item), '[]') FROM (${INSTALLED_EXTENSIONS}) item) AS extensions,
            (SELECT json_agg(json_build_object('name', nspname, 'ownerOid', nspowner::int8)) FROM pg_namespace) AS schemas,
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
