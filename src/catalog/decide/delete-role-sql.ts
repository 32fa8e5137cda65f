import { block } from '../steps.ts';

// Roles appear here by OID: a name might not exist in the encoding of the database that the block runs in.

/** Each takes several slots in a lock table that may have room for only a few hundred. */
const TABLES_PER_TRANSACTION = 50;

export const variables = (role: number): string => `
  old_owner regrole := ${role}::oid;
  here oid := (SELECT oid FROM pg_database WHERE datname = current_database());
  new_owner regrole := (SELECT datdba FROM pg_database WHERE oid = here);
  item record;`;

/** Whether what the role wrote would gain a superuser's rights by changing hands. */
export const PASSES_TO_SUPERUSER = `(SELECT rolsuper FROM pg_authid WHERE oid = new_owner)
          AND NOT (SELECT rolsuper FROM pg_authid WHERE oid = old_owner)`;

/** Replication connections and background workers too. All are told at once, and then waited for, since they hold locks. */
export function endSessionsSql(role: number): string[] {
  const sessions = `FROM pg_stat_activity WHERE usesysid = ${role}`;
  return [`SELECT pg_terminate_backend(pid) ${sessions}`, `SELECT pg_terminate_backend(pid, 5000) ${sessions}`];
}

/** REASSIGN OWNED would give these to the owner of whichever database came first. */
export function handOverSharedSql(role: number): string {
  return block(`
DECLARE
  item record;
BEGIN
  FOR item IN
    SELECT 'DATABASE' AS kind, datname AS name FROM pg_database WHERE datdba = ${role}
    UNION ALL SELECT 'TABLESPACE', spcname FROM pg_tablespace WHERE spcowner = ${role}
  LOOP
    EXECUTE format('ALTER %s %I OWNER TO CURRENT_USER', item.kind, item.name);
  END LOOP;
END`);
}

/** From Postgres 16 a membership goes with its grantor, unless the admin grants it afresh. */
export function keepMembershipsSql(role: number): string {
  return block(`
DECLARE
  item record;
BEGIN
  FOR item IN
    SELECT roleid, member, bool_or(admin_option) AS admin, bool_or(inherit_option) AS inherit, bool_or(set_option) AS set
    FROM pg_auth_members WHERE ${role} NOT IN (roleid, member)
    GROUP BY roleid, member HAVING bool_or(grantor = ${role})
  LOOP
    EXECUTE format('GRANT %s TO %s WITH ADMIN %s, INHERIT %s, SET %s',
      item.roleid::regrole, item.member::regrole, item.admin::text, item.inherit::text, item.set::text);
  END LOOP;
END`);
}

/** For the objects that Postgres may want a superuser to own. They go to the admin if it does. */
const handOverSpecial = (objects: string): string => `
  FOR item IN ${objects} LOOP
    BEGIN
      EXECUTE format('ALTER %s %I OWNER TO %s', item.kind, item.name, new_owner);
    EXCEPTION WHEN insufficient_privilege THEN
      EXECUTE format('ALTER %s %I OWNER TO CURRENT_USER', item.kind, item.name);
    END;
  END LOOP;`;

/** Subscriptions count as shared objects, but can be altered only from their own database. */
export function handOverSubscriptionsSql(role: number): string {
  const subscriptions = `
    SELECT 'SUBSCRIPTION' AS kind, subname AS name FROM pg_subscription WHERE subowner = old_owner AND subdbid = here`;
  // One that writes to another role's table would do so with the new owner's rights.
  return block(`
    DECLARE ${variables(role)}
    BEGIN
      FOR item IN
        SELECT subname FROM pg_subscription s
        WHERE subowner = old_owner AND subdbid = here AND NOT (SELECT rolsuper FROM pg_authid WHERE oid = old_owner)
          AND EXISTS (SELECT FROM pg_subscription_rel JOIN pg_class c ON c.oid = srrelid WHERE srsubid = s.oid AND relowner <> old_owner)
      LOOP
        EXECUTE format('ALTER SUBSCRIPTION %I DISABLE', item.subname);
      END LOOP; ${handOverSpecial(subscriptions)}
    END`);
}

/** Commits as it goes, so it must be sent on its own. Indexes and serial columns' sequences follow their table. */
export function handOverTablesSql(role: number): string {
  return block(`
DECLARE ${variables(role)}
BEGIN
  FOR item IN
    SELECT oid, relkind, row_number() OVER () AS position FROM pg_class
    WHERE relowner = old_owner AND relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't'
  LOOP
    IF EXISTS (SELECT FROM pg_class WHERE oid = item.oid) THEN
      EXECUTE format('ALTER TABLE %s OWNER TO %s', item.oid::regclass, new_owner);
      IF item.relkind = 'v' AND current_setting('server_version_num')::int >= 150000 AND ${PASSES_TO_SUPERUSER} THEN
        EXECUTE format('ALTER VIEW %s SET (security_invoker)', item.oid::regclass);
      END IF;
    END IF;
    IF item.position % ${TABLES_PER_TRANSACTION} = 0 THEN COMMIT; END IF;
  END LOOP;
END`);
}

/**
 * DROP OWNED revokes the role's grants, policies, default privileges and user mappings. It would also drop a table made
 * since REASSIGN OWNED looked, and leave a lock on nothing: then both are undone and tried again.
 */
export function handOverRestSql(role: number): string {
  const special = `
    SELECT 'EVENT TRIGGER' AS kind, evtname AS name FROM pg_event_trigger WHERE evtowner = old_owner
    UNION ALL SELECT 'FOREIGN DATA WRAPPER', fdwname FROM pg_foreign_data_wrapper WHERE fdwowner = old_owner`;
  return block(`
DECLARE ${variables(role)}
  definers oid[];
BEGIN ${handOverSpecial(special)}
  FOR attempt IN 1..5 LOOP
    BEGIN
      definers := ARRAY(SELECT oid FROM pg_proc WHERE prosecdef AND proowner = new_owner);
      EXECUTE format('REASSIGN OWNED BY %s TO %s', old_owner, new_owner);
      FOR item IN
        SELECT oid FROM pg_proc WHERE prosecdef AND proowner = new_owner AND oid <> ALL (definers)
          AND ${PASSES_TO_SUPERUSER}
          LOOP
        EXECUTE format('ALTER ROUTINE %s SECURITY INVOKER', item.oid::regprocedure);
      END LOOP;
      EXECUTE format('DROP OWNED BY %s', old_owner);
      IF EXISTS (
        SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = 'AccessExclusiveLock'
          AND relation NOT IN (SELECT oid FROM pg_class)
      ) THEN
        RAISE object_in_use USING MESSAGE = format('role %s keeps getting new tables', old_owner);
      END IF;
      RETURN;
    EXCEPTION WHEN object_in_use THEN
      IF attempt = 5 THEN RAISE; END IF;
    END;
  END LOOP;
END`);
}

/**
 * DROP OWNED revokes only what each object's owner granted. REVOKE can take the rest only in the grantor's name, and not
 * even so once the grantor has lost the schema or become a superuser. So those entries are cut from the access lists.
 */
export function revokeOthersGrantsSql(role: number): string {
  return block(`
DECLARE ${variables(role)}
  place record;
  list aclitem[];
BEGIN
  FOR item IN
    SELECT dbid, classid, objid, objsubid FROM pg_shdepend
    WHERE refclassid = 'pg_authid'::regclass AND refobjid = old_owner AND deptype = 'a' AND dbid IN (0, here)
  LOOP
    SELECT attrelid::regclass AS catalog, attname AS list,
      format(CASE WHEN item.objsubid = 0 THEN 'oid = %s' ELSE 'attrelid = %s AND attnum = %s' END,
        item.objid, item.objsubid) AS filter
    INTO place FROM pg_attribute
    WHERE atttypid = 'aclitem[]'::regtype AND attrelid = CASE
      WHEN item.objsubid <> 0 THEN 'pg_attribute'::regclass
      WHEN item.classid = 'pg_largeobject'::regclass THEN 'pg_largeobject_metadata'::regclass
      ELSE item.classid END;
    CONTINUE WHEN NOT FOUND;
    EXECUTE format(
      'UPDATE %1$s SET %2$I = (SELECT array_agg(entry) FROM unnest(%2$I) entry
         WHERE NOT EXISTS (SELECT FROM aclexplode(ARRAY[entry]) WHERE $1 IN (grantee, grantor)))
       WHERE %3$s RETURNING %2$I', place.catalog, place.list, place.filter)
    INTO list USING old_owner::oid;
    DELETE FROM pg_shdepend
    WHERE (dbid, classid, objid, objsubid, deptype) = (item.dbid, item.classid, item.objid, item.objsubid, 'a')
      AND NOT EXISTS (SELECT FROM aclexplode(list) WHERE refobjid IN (grantee, grantor));
  END LOOP;
END`);
}
