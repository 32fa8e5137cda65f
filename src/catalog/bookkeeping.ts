import { MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { quoteText } from '../postgres/quoting.ts';
import type { Session } from '../postgres/session.ts';
import { refuse } from '../spec/problems.ts';
import type { Spec } from '../spec/spec.ts';
import { type OwnTable, readTableState, type TableState } from './read/own-table.ts';
import { clusterStep } from './steps.ts';
import type { CatalogProfile, Step } from './types.ts';

const FORMAT = 'compute-agent format 1';

const TABLES = {
  delta_operations: {
    field: 'delta_operations',
    columns: ['operation_uuid', 'digest', 'object_oid', 'done', 'recorded_at'],
    definition: `operation_uuid text, digest text, object_oid oid, done boolean NOT NULL,
      recorded_at timestamptz NOT NULL, PRIMARY KEY (operation_uuid, digest)`,
  },
  // compute_ctl reads and writes this one too.
  drop_subscriptions_done: {
    field: 'drop_subscriptions_before_start',
    columns: ['id', 'timeline_id'],
    definition: 'id integer PRIMARY KEY, timeline_id text',
  },
};
type TableName = keyof typeof TABLES;

export interface DeltaRecord {
  digest: string;
  /** The role or database that had the name when the operation was first seen. */
  oid: number | null;
  done: boolean;
}

/** What has been done once and must not be done again. It is kept in the maintenance database, so it follows the data. */
export class Bookkeeping {
  /** Those of the spec's `operation_uuid`, by digest. */
  readonly deltas = new Map<string, DeltaRecord>();
  subscriptionsAwaitDrop = false;
  readonly #schema: string;
  readonly #uuid: string;
  readonly #timeline: string;
  readonly #tables = new Map<TableName, TableState>();

  private constructor(spec: Spec, profile: CatalogProfile) {
    this.#schema = profile.flavour === 'neon' ? 'neon' : 'compute_agent';
    this.#uuid = quoteText(spec.operationUuid ?? '');
    this.#timeline = quoteText(profile.timeline);
  }

  /** Asks nothing unless the spec has something to look up. */
  static async read(session: Session, spec: Spec, profile: CatalogProfile): Promise<Bookkeeping> {
    const bookkeeping = new Bookkeeping(spec, profile);
    if (spec.operationUuid !== undefined && spec.deltas.length > 0) await bookkeeping.#readDeltas(session);
    if (spec.dropSubscriptionsBeforeStart) await bookkeeping.#readSubscriptions(session);
    return bookkeeping;
  }

  /** Creates the tables that were looked for and are missing. */
  setUp(): Step[] {
    const missing = [...this.#tables].filter(([, state]) => !state.exists);
    if (missing.length === 0) return [];
    // Without IF NOT EXISTS, which would adopt whatever someone has made in the meantime.
    const sql = missing.some(([, state]) => state.hasSchema) ? [] : [`CREATE SCHEMA ${this.#schema}`];
    for (const [name] of missing) {
      const table = `${this.#schema}.${name}`;
      sql.push(`CREATE TABLE ${table} (${TABLES[name].definition})`, `COMMENT ON TABLE ${table} IS '${FORMAT}'`);
    }
    return [clusterStep('set_up_bookkeeping', this.#schema, sql)];
  }

  record({ digest, oid, done }: DeltaRecord): string {
    const row = `${this.#uuid}, '${digest}', ${oid ?? 'NULL'}, ${String(done)}, now()`;
    return `INSERT INTO ${this.#schema}.delta_operations VALUES (${row})`;
  }

  markDone(digest: string): string {
    const which = `operation_uuid = ${this.#uuid} AND digest = '${digest}'`;
    return `UPDATE ${this.#schema}.delta_operations SET done = true WHERE ${which}`;
  }

  markSubscriptionsDropped(): string {
    return `INSERT INTO ${this.#schema}.drop_subscriptions_done VALUES (1, ${this.#timeline})
      ON CONFLICT (id) DO UPDATE SET timeline_id = excluded.timeline_id`;
  }

  async #readDeltas(session: Session): Promise<void> {
    if (!(await this.#has(session, 'delta_operations'))) return;
    const records = await session.query<DeltaRecord>(
      `SELECT digest, object_oid AS oid, done FROM ${this.#schema}.delta_operations WHERE operation_uuid = ${this.#uuid}`,
    );
    for (const record of records) this.deltas.set(record.digest, record);
  }

  async #readSubscriptions(session: Session): Promise<void> {
    const lookUp = `SELECT FROM ${this.#schema}.drop_subscriptions_done WHERE timeline_id = ${this.#timeline}`;
    this.subscriptionsAwaitDrop =
      !(await this.#has(session, 'drop_subscriptions_done')) || (await session.query(lookUp)).length === 0;
  }

  async #has(session: Session, name: TableName): Promise<boolean> {
    const { field, columns } = TABLES[name];
    const table: OwnTable = { schema: this.#schema, name, columns };
    const state = await readTableState(session, table);
    const where = `${this.#schema}.${name} in database "${MAINTENANCE_DATABASE}"`;
    if (state.comment?.startsWith('compute-agent format') && state.comment !== FORMAT) {
      refuse(field, `${where} has ${state.comment}, and this agent knows only ${FORMAT}; upgrade the agent`);
    }
    if ((state.hasSchema && !state.isSchemaSuperusers) || (state.exists && !state.isPlain)) {
      refuse(field, `cannot keep records in ${where}: the agent did not make that schema or table; rename it`);
    }
    this.#tables.set(name, state);
    return state.exists;
  }
}
