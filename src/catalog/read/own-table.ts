import type { Session } from '../../postgres/session.ts';

export interface TableState {
  hasSchema: boolean;
  isSchemaSuperusers: boolean;
  exists: boolean;
  /** Whether writing to it could run nobody's code. */
  isPlain: boolean;
  comment: string | null;
}

/**
 * A write runs the table's triggers, rules, checks, defaults and index expressions as the writer, and the admin is a
 * superuser. The owner alone proves nothing: a deleted role's tables can pass to the admin.
 */
const TABLE_STATE = `
  SELECT schema.oid IS NOT NULL AS "hasSchema", class.oid IS NOT NULL AS exists,
    EXISTS (SELECT FROM pg_authid WHERE oid = nspowner AND rolsuper) AS "isSchemaSuperusers",
    EXISTS (SELECT FROM pg_authid WHERE oid = relowner AND rolsuper) AND relkind = 'r' AND NOT relispartition
      AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = class.oid)
      AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = class.oid)
      AND NOT EXISTS (SELECT FROM pg_rewrite WHERE ev_class = class.oid)
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = class.oid AND contype NOT IN ('p', 'n'))
      AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = class.oid AND NOT (indexprs IS NULL AND indpred IS NULL))
      AND NOT EXISTS (
        SELECT FROM pg_attribute JOIN pg_type type ON type.oid = atttypid
        WHERE attrelid = class.oid AND attnum > 0
          AND (attname <> ALL ($3::name[]) OR attgenerated <> '' OR typnamespace <> 'pg_catalog'::regnamespace)
      ) AS "isPlain",
    obj_description(class.oid, 'pg_class') AS comment
  FROM (SELECT) always
    LEFT JOIN pg_namespace schema ON nspname = $1
    LEFT JOIN pg_class class ON relnamespace = schema.oid AND relname = $2`;

/** A table that the admin writes to. Every write must give all of its columns, so that no default is run. */
export interface OwnTable {
  schema: string;
  name: string;
  columns: string[];
}

export function readTableState(session: Session, { schema, name, columns }: OwnTable): Promise<TableState> {
  return session.one<TableState>(TABLE_STATE, [schema, name, columns]);
}

/**
 * Until the transaction ends, keeps the schema's owner from renaming it and putting another in its place.
 * Returns whether it exists.
 */
export async function holdSchema(session: Session, schema: string): Promise<boolean> {
  return (await session.query('SELECT FROM pg_namespace WHERE nspname = $1 FOR SHARE', [schema])).length > 0;
}
