import { randomBytes } from 'node:crypto';
import { quoteName } from '../../../postgres/quoting.ts';
import type { Session } from '../../../postgres/session.ts';

/** Everything that makes a role what it is. Memberships among Postgres's own roles stay as they are. */
const CATALOGS = {
  pg_authid: 'oid = 10 OR oid >= 16384',
  pg_auth_members: 'member = 10 OR member >= 16384',
  pg_db_role_setting: 'true',
};
const POWERS = ['rolsuper', 'rolcreaterole', 'rolcreatedb', 'rolreplication', 'rolcanlogin'];
const ATTRIBUTES = [...POWERS, 'rolname', 'rolinherit', 'rolpassword'];

/**
 * The cluster's roles while the source's code may run. A restore runs checks, generated columns, index expressions and
 * materialized views, and such code can leave any SET ROLE with RESET ROLE. So the restore logs in as a role that
 * cannot become anything powerful: for its duration the spec's roles have no attributes, passwords or memberships, and
 * each superuser goes by another name while a plain role stands in for it.
 *
 * The catalogs are written directly, since that puts back exactly what was there and undoes whatever that code has done
 * to a role.
 */
export class Confinement {
  readonly #prefix = `import_${randomBytes(4).toString('hex')}_`;
  /** Logs in for the restore, and is a member of every owner. */
  readonly loader = `${this.#prefix}loader`;
  /** Every owner is a member of this role, which holds the rights that they need only during the restore. */
  readonly owners = `${this.#prefix}owners`;
  /** The superusers whose names now belong to plain roles. */
  readonly superusers: string[] = [];
  readonly #saved = new Map<string, string>();

  /** The name of the real admin from `begin` until `end`. */
  get admin(): string {
    return `${this.#prefix}10`;
  }

  /** `roles` are those that the source names. */
  async begin(session: Session, roles: string[]): Promise<void> {
    for (const [catalog, where] of Object.entries(CATALOGS)) {
      const sql = `SELECT coalesce(json_agg(saved), '[]')::text AS rows FROM ${catalog} saved WHERE ${where}`;
      this.#saved.set(catalog, (await session.one<{ rows: string }>(sql)).rows);
    }
    const superusers = 'SELECT rolname AS name FROM pg_authid WHERE rolsuper AND rolname = ANY ($1)';
    this.superusers.push(...(await session.query<{ name: string }>(superusers, [roles])).map(({ name }) => name));

    const powerless = POWERS.map((column) => `${column} = false`).join(', ');
    const [loader, owners, members] = [quoteName(this.loader), quoteName(this.owners), roles.map(quoteName).join(', ')];
    await session.batch([
      `UPDATE pg_authid SET rolname = '${this.#prefix}' || oid, rolpassword = NULL, rolconnlimit = -1 WHERE rolsuper`,
      `UPDATE pg_authid SET ${powerless}, rolinherit = true, rolpassword = NULL WHERE oid >= 16384 AND NOT rolsuper`,
      ...this.#emptyMembershipsAndSettings(),
      ...this.superusers.map((name) => `CREATE ROLE ${quoteName(name)} BYPASSRLS`),
      // Materialized views are filled before the grants that let their owners read are back.
      `CREATE ROLE ${owners} IN ROLE pg_read_all_data`,
      `CREATE ROLE ${loader} LOGIN BYPASSRLS IN ROLE ${owners}`,
      ...(members ? [`GRANT ${owners} TO ${members}`, `GRANT ${members} TO ${loader}`] : []),
    ]);
  }

  /** Call in each database once its owner is set. Whatever the import's own roles have made goes to that owner. */
  async withdrawFrom(session: Session, owner: string): Promise<void> {
    const helpers = `${quoteName(this.loader)}, ${quoteName(this.owners)}`;
    await session.batch([`REASSIGN OWNED BY ${helpers} TO ${quoteName(owner)}`, `DROP OWNED BY ${helpers}`]);
  }

  /** Gives each superuser's stand-in a name of its own, and then puts the roles back. Returns those names. */
  async end(session: Session): Promise<Map<string, string>> {
    await session.query(`DROP ROLE ${quoteName(this.loader)}, ${quoteName(this.owners)}`);
    const standIns = new Map<string, string>();
    for (const name of this.superusers) {
      const standIn = await freeName(session, name);
      await session.query(`ALTER ROLE ${quoteName(name)} RENAME TO ${quoteName(standIn)}`);
      await session.query(`ALTER ROLE ${quoteName(standIn)} PASSWORD NULL`);
      standIns.set(name, standIn);
    }
    await session.batch(this.#emptyMembershipsAndSettings());
    for (const [catalog, rows] of this.#saved) {
      const saved = `json_populate_recordset(NULL::${catalog}, $1) saved`;
      const columns = [...ATTRIBUTES, 'rolconnlimit'].map((column) => `${column} = saved.${column}`).join(', ');
      const update = `UPDATE pg_authid SET ${columns} FROM ${saved} WHERE saved.oid = pg_authid.oid`;
      await session.query(catalog === 'pg_authid' ? update : `INSERT INTO ${catalog} SELECT * FROM ${saved}`, [rows]);
    }
    return standIns;
  }

  #emptyMembershipsAndSettings(): string[] {
    return [`DELETE FROM pg_auth_members WHERE ${CATALOGS.pg_auth_members}`, 'DELETE FROM pg_db_role_setting'];
  }
}

/** `postgres_imported` for `postgres`, within the 63 bytes of a name. */
async function freeName(session: Session, name: string): Promise<string> {
  const stem = Buffer.from(name)
    .subarray(0, 48)
    .toString()
    .replace(/\uFFFD+$/, '');
  for (let number = 1; ; number++) {
    const candidate = `${stem}_imported${number > 1 ? number : ''}`;
    if ((await session.query('SELECT FROM pg_authid WHERE rolname = $1', [candidate])).length === 0) return candidate;
  }
}
