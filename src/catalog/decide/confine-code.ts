import { block } from '../steps.ts';
import { PASSES_TO_SUPERUSER, variables } from './delete-role-sql.ts';

/** How the name of a role that keeps a deleted role's code begins. The OID of a database follows. */
export const keeperPrefix = (role: number): string => `deleted_role_${role}_in_`;

/** Whether the object calls a function or an operator that is neither Postgres's nor an extension's. */
const callsUserCode = (catalog: string, oid: string): string => `EXISTS (
  SELECT FROM pg_depend uses
  WHERE classid = '${catalog}'::regclass AND objid = ${oid} AND refobjid >= 16384
    AND (refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
         OR refclassid = 'pg_type'::regclass AND refobjid IN (SELECT oid FROM pg_type WHERE typtype = 'd'))
    AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (uses.refclassid, uses.refobjid, 'e')))`;

/**
 * The old owner's relations that act with their owner's rights. Rules and views reach other relations so, REFRESH runs a
 * materialized view's query so, ANALYZE runs the expressions of indexes, statistics and ranges so, and a foreign key's
 * action runs triggers and checks so.
 */
const ACTS_AS_OWNER = `
  SELECT oid FROM pg_class c WHERE relowner = old_owner AND relpersistence <> 't' AND relkind IN ('r', 'p', 'v', 'm') AND (
    relkind = 'm'
    OR EXISTS (
      SELECT FROM pg_rewrite rule WHERE ev_class = c.oid AND NOT (ev_type = '1' AND views_use_caller) AND (
        -- Postgres records no dependency on its own catalogs.
        ev_action::text ~ ':relid \\d{1,4} ' OR EXISTS (
          SELECT FROM pg_depend JOIN pg_class used ON used.oid = refobjid
          WHERE classid = 'pg_rewrite'::regclass AND objid = rule.oid AND refclassid = 'pg_class'::regclass
            AND (used.relowner <> old_owner OR used.relforcerowsecurity OR used.relkind = 'f'))))
    OR EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND ${callsUserCode('pg_class', 'indexrelid')})
    OR EXISTS (SELECT FROM pg_statistic_ext s WHERE stxrelid = c.oid AND ${callsUserCode('pg_statistic_ext', 's.oid')})
    OR relkind = 'p' AND ${callsUserCode('pg_class', 'c.oid')}
    OR EXISTS (SELECT FROM pg_attribute JOIN pg_range ON atttypid IN (rngtypid, rngmultitypid)
               WHERE attrelid = c.oid AND rngsubdiff::oid >= 16384)
    OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f'
                 AND (confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r')))
       AND (EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal)
            OR ${callsUserCode('pg_class', 'c.oid')}
            OR EXISTS (SELECT FROM pg_constraint k WHERE conrelid = c.oid AND ${callsUserCode('pg_constraint', 'k.oid')})
            OR EXISTS (SELECT FROM pg_attrdef d WHERE adrelid = c.oid AND ${callsUserCode('pg_attrdef', 'd.oid')})))`;

/**
 * What would run with the rights of the database's owner goes to a new role instead. That role cannot log in and has
 * rights only on what the deleted one owned, and the database's owner is a member of it, so it can still manage all.
 */
export function confineCodeSql(role: number): string {
  return block(`
    DECLARE ${variables(role)}
      keeper name := '${keeperPrefix(role)}' || here;
      to_superuser boolean := ${PASSES_TO_SUPERUSER};
      views_use_caller boolean := to_superuser AND current_setting('server_version_num')::int >= 150000;
      relations oid[];
      routines oid[];
    BEGIN
      IF (SELECT rolsuper FROM pg_authid WHERE oid = old_owner) THEN RETURN; END IF;
      relations := ARRAY(${ACTS_AS_OWNER});
      routines := ARRAY(SELECT oid FROM pg_proc WHERE proowner = old_owner AND prosecdef AND NOT to_superuser);
      IF cardinality(relations || routines) = 0 THEN RETURN; END IF;

      IF to_regrole(keeper) IS NULL THEN EXECUTE format('CREATE ROLE %I ROLE %s', keeper, new_owner); END IF;
      FOR item IN
        SELECT 'ALL ON TABLE ' || oid::regclass AS rights FROM pg_class
        WHERE relowner = old_owner AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND relpersistence <> 't'
        UNION ALL SELECT 'USAGE ON SCHEMA ' || oid::regnamespace FROM pg_namespace
        WHERE nspname !~ '^pg_' AND has_schema_privilege(old_owner, oid, 'USAGE')
        UNION ALL SELECT 'EXECUTE ON ROUTINE ' || oid::regprocedure FROM pg_proc WHERE proowner = old_owner AND proacl IS NOT NULL
      LOOP
        EXECUTE format('GRANT %s TO %I', item.rights, keeper);
      END LOOP;
      FOR item IN
        SELECT 'TABLE ' || unnest(relations)::regclass AS name UNION ALL SELECT 'ROUTINE ' || unnest(routines)::regprocedure
      LOOP
        EXECUTE format('ALTER %s OWNER TO %I', item.name, keeper);
      END LOOP;
    END`);
}
