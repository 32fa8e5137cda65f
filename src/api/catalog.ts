import * as v from 'valibot';
import { fields, keyword, sqlName, text } from '../spec/schema/building-blocks.ts';

export const databasesAndRoles = v.object({
  roles: v.array(v.object({ name: v.string(), encrypted_password: v.nullable(v.string()), options: v.null() })),
  databases: v.array(
    v.object({
      name: v.string(),
      owner: v.string(),
      options: v.null(),
      restrict_conn: v.boolean(),
      invalid: v.boolean(),
    }),
  ),
});

export const schemaQuery = v.object({ database: sqlName });

export const writable = v.literal(true);

/** The columns are those of the installed version of pg_stat_statements. */
export const insights = v.object({ pg_stat_statements: v.array(v.record(v.string(), v.unknown())) });

export const extensionRequest = fields({ extension: sqlName, database: sqlName, version: text });
export const extensionInstalled = v.object({ extension: v.string(), version: v.string() });

/** Postgres has no other privileges on a schema. */
export const grants = fields({
  database: sqlName,
  schema: sqlName,
  role: sqlName,
  privileges: v.array(keyword({ USAGE: 'USAGE', CREATE: 'CREATE' })),
});

export type DatabasesAndRoles = v.InferOutput<typeof databasesAndRoles>;
export type ExtensionRequest = v.InferOutput<typeof extensionRequest>;
export type Grants = v.InferOutput<typeof grants>;
