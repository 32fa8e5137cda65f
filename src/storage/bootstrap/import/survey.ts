import * as v from 'valibot';
import type { Connstring } from '../../../spec/connstring.ts';
import { shown } from '../../../spec/problems.ts';
import { explain, messageOf, PermanentError } from '../../../system/errors.ts';
import { retry } from '../../../system/time.ts';
import { log } from '../../../telemetry/log.ts';
import { ServerError } from '../../wire/backend-messages.ts';
import { WireConnection } from '../../wire/connection.ts';
import { describePeer } from '../../wire/peer.ts';
import * as queries from './survey-queries.ts';

const RETRY_POLICY = { retries: 6, firstDelayMs: 500 };
/** Lost connections, lack of resources, and a server that is starting or stopping. */
const PASSING_CLASSES = /^(08|53|57P)/;
const ADVICE: Record<string, string | undefined> = {
  '28P01': 'check the user and password in storage.connstring',
  '3D000': 'check storage.databases',
};

// The source is not trusted, and some of its answers become SQL here.
const name = v.string();
const grants = v.nullable(
  v.array(
    v.object({ role: v.nullable(name), privilege: v.pipe(v.string(), v.regex(/^[A-Z]+$/)), isGrantable: v.boolean() }),
  ),
);
const locale = v.nullish(v.string());
const ROWS = {
  database: v.object({
    owner: name,
    encoding: v.pipe(v.string(), v.regex(/^\w+$/)),
    columns: v.object({
      datcollate: v.string(),
      datctype: v.string(),
      datlocprovider: v.optional(v.picklist(['c', 'i', 'b'])),
      daticulocale: locale,
      datlocale: locale,
      daticurules: locale,
      datconnlimit: v.pipe(v.number(), v.integer()),
    }),
    comment: v.nullable(v.string()),
    grants,
    bytes: v.number(),
    tableBytes: v.number(),
    usesTablespaces: v.boolean(),
  }),
  setting: v.object({ role: v.nullable(name), assignment: v.string() }),
  schema: v.object({ oid: v.number(), name, owner: name, grants, isAsInitdbLeftIt: v.boolean() }),
  extension: v.object({ oid: v.number(), name, schema: name }),
  defaultGrants: v.object({
    role: name,
    schema: v.nullable(name),
    kind: v.picklist(['r', 'S', 'f', 'T', 'n', 'L']),
    grants,
  }),
  roleUse: v.object({ role: name, use: v.string() }),
  obstacle: v.object({ kind: v.picklist(['unreadable', 'row security', 'needs a superuser']), object: v.string() }),
};
type Row<Name extends keyof typeof ROWS> = v.InferOutput<(typeof ROWS)[Name]>;

/** Null stands for Postgres's defaults. */
export type Grants = v.InferOutput<typeof grants>;
export type Obstacle = Row<'obstacle'>;

/** What there is to know about one of the source's databases before its data moves. */
export interface SourceDatabase extends Row<'database'> {
  name: string;
  /** Of the one host that answered, so that every worker of the dump goes there too. */
  connstring: Connstring;
  settings: Row<'setting'>[];
  schemas: Row<'schema'>[];
  extensions: Row<'extension'>[];
  defaultGrants: Row<'defaultGrants'>[];
  roleUses: Row<'roleUse'>[];
  obstacles: Obstacle[];
}

export interface SurveyRequest {
  source: Connstring;
  database: string;
  /** The major version of this Postgres. */
  ourVersion: number;
  /** How long the source may stay silent. */
  patienceMs: number;
}

function inDatabase(source: Connstring, database: string): Connstring {
  return new Map([['application_name', 'compute_agent_import'], ...source, ['dbname', database]]);
}

/** Only reads. A source that is not up yet is tried again for a while. */
export async function surveyDatabase(request: SurveyRequest, signal: AbortSignal): Promise<SourceDatabase> {
  const { source, database, patienceMs } = request;
  const onRetry = (error: unknown, delayMs: number): void =>
    log.warn(`cannot read the source, trying again in ${Math.round(delayMs)} ms: ${messageOf(error)}`);
  const attempt = async (): Promise<SourceDatabase> => {
    let connection: WireConnection | undefined;
    try {
      const options = { parameters: { client_encoding: 'UTF8' }, idleTimeoutMs: patienceMs, signal };
      connection = await WireConnection.open(inDatabase(source, database), options);
      return await readDatabase(connection, request);
    } catch (error) {
      if (!(error instanceof ServerError) || PASSING_CLASSES.test(error.code)) throw error;
      throw new PermanentError([error.message, ADVICE[error.code]].filter(Boolean).join('; '), { cause: error });
    } finally {
      connection?.close();
    }
  };
  return retry({ ...RETRY_POLICY, onRetry }, signal, attempt).catch((error: unknown) => {
    signal.throwIfAborted();
    throw explain(`cannot import database ${shown(database)} from ${describePeer(source)}`, error);
  });
}

async function readDatabase(connection: WireConnection, request: SurveyRequest): Promise<SourceDatabase> {
  const [settings] = await connection.query('SHOW server_version_num');
  const version = Number(settings?.server_version_num);
  const theirs = Math.floor(version / 10_000);
  if (theirs > request.ourVersion) {
    throw new PermanentError(
      `it is Postgres ${theirs}, and this is Postgres ${request.ourVersion}, which cannot read a newer one; ` +
        `give --pgbin for Postgres ${theirs} or later`,
    );
  }
  await connection.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
  await connection.query('SET LOCAL search_path = pg_catalog');

  const read = async <Schema extends v.GenericSchema>(sql: string, row: Schema): Promise<v.InferOutput<Schema>[]> => {
    const rows: v.InferOutput<Schema>[] = [];
    for await (const message of connection.stream(`SELECT row_to_json(answer) FROM (${sql}) answer`)) {
      if (message.kind !== 'row') continue;
      const parsed = v.safeParse(row, JSON.parse(message.values[0] ?? 'null'));
      if (!parsed.success) throw new PermanentError(`its catalog is not Postgres's: ${v.summarize(parsed.issues)}`);
      rows.push(parsed.output);
    }
    return rows;
  };
  const [database] = await read(queries.DATABASE, ROWS.database);
  if (!database) throw new PermanentError('it is not in pg_database');
  const survey = {
    ...database,
    name: request.database,
    connstring: connection.connstring,
    settings: await read(queries.SETTINGS, ROWS.setting),
    schemas: await read(queries.SCHEMAS, ROWS.schema),
    extensions: await read(queries.EXTENSIONS, ROWS.extension),
    defaultGrants: await read(queries.DEFAULT_GRANTS, ROWS.defaultGrants),
    roleUses: await read(queries.roleUses(version), ROWS.roleUse),
    obstacles: await read(queries.obstacles(version), ROWS.obstacle),
  };
  await connection.query('ROLLBACK');
  return survey;
}
