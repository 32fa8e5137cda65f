import { quoteName, quoteText } from '../../postgres/quoting.ts';
import type { DatabaseSpec } from '../../spec/catalog-spec.ts';
import { quotedBlock, stepIn } from '../steps.ts';
import type { Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { valueSql } from './session-defaults.ts';

/**
 * A database whose `init_sql` has yet to run has this connection limit, whose last digit is a version. No other mark can
 * be set by CREATE DATABASE itself and cleared in the scripts' own transaction, so that a kill can separate neither.
 */
export const AWAITS_INIT_SQL = 2_100_000_001;

export function awaitsInitSql(draft: Draft, { name, initSql }: DatabaseSpec): boolean {
  const database = draft.databases.get(name);
  return database
    ? database.connectionLimit === AWAITS_INIT_SQL
    : initSql !== undefined && draft.willAllowConnections(name);
}

export function planInitSql(draft: Draft, wanted: DatabaseSpec): Step[] {
  if (!awaitsInitSql(draft, wanted)) return [];
  const { name, owner, initSql = [], connectionLimit = -1, settings } = wanted;
  const searchPath = settings?.find((setting) => setting.name === 'search_path');
  const sql = [
    `ALTER DATABASE ${quoteName(name)} CONNECTION LIMIT ${connectionLimit}`,
    `SET LOCAL SESSION AUTHORIZATION ${quoteName(owner)}`,
    'SET LOCAL ROLE NONE',
    `SET LOCAL search_path = ${searchPath ? valueSql(searchPath) : '"$user", public'}`,
    // EXECUTE refuses a COMMIT, which would leave a script half done.
    ...initSql.map((script) => quotedBlock(`BEGIN EXECUTE ${quoteText(script)}; END`)),
  ];
  const step = stepIn(name, 'run_init_sql', name, sql);
  return [{ ...step, description: `run init_sql as ${quoteName(owner)} in database ${quoteName(name)}` }];
}
