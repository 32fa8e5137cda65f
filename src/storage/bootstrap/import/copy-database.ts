import { type Admin, MAINTENANCE_DATABASE } from '../../../postgres/admin.ts';
import { quoteName } from '../../../postgres/quoting.ts';
import { settlesWithin } from '../../../system/time.ts';
import { log } from '../../../telemetry/log.ts';
import type { TransferProgress } from '../../progress.ts';
import type { Dump } from './dump.ts';
import { restoreGrants } from './grants.ts';
import { listSome } from './plan.ts';
import type { PrivateServer } from './private-server.ts';
import { selectEntries } from './selection.ts';
import { BOOKKEEPING_SCHEMA } from './survey-queries.ts';
import type { SourceDatabase } from './survey.ts';

const MEASURE_EVERY_MS = 250;

/** What is the same for every database of an import. */
export interface CopyTools {
  dump: Dump;
  server: PrivateServer;
  admin: Admin;
  /** The role that logs in for the restore. */
  loader: string;
  progress: TransferProgress;
  /** How long `pg_dump` may wait for a table that is locked at the source. */
  lockWaitMs: number;
}

/** Fills a database that has only its schemas and extensions. */
export async function copyDatabase(tools: CopyTools, database: SourceDatabase, signal: AbortSignal): Promise<void> {
  const { dump, server, admin, loader, progress } = tools;
  const { name, encoding } = database;
  const flags = [`--encoding=${encoding}`, `--lock-wait-timeout=${Math.ceil(tools.lockWaitMs)}`];
  if (name === MAINTENANCE_DATABASE) flags.push(`--exclude-schema=${BOOKKEEPING_SCHEMA}`);

  const subject = `database ${quoteName(name)}`;
  progress.begin(database.tableBytes, { doing: `dumping ${subject}`, done: `dumped ${subject}` });
  // Without --enable-row-security, pg_dump fails rather than leave out rows that a policy hides.
  await measuring(progress, () => dump.bytes(), dump.take(database.connstring, flags, signal));

  const { objects, grants, leftOut } = await selectEntries(dump.entries(signal), database);
  if (database.usesTablespaces) leftOut.push('its tablespaces (their contents are in the default one)');
  if (leftOut.length > 0) log.warn(`left out of ${subject}: ${listSome(leftOut)}`);

  progress.begin(database.bytes, { doing: `restoring ${subject}`, done: `restored ${subject}` });
  const restoredBytes = async (): Promise<number> => {
    const sql = 'SELECT pg_database_size($1::name)::float8 AS bytes';
    return (await admin.observe(signal, (session) => session.one<{ bytes: number }>(sql, [name]))).bytes;
  };
  const target = server.connstring(loader, name);
  await measuring(progress, restoredBytes, dump.restore(target, objects, ['--no-tablespaces'], signal));
  await server.asUser(loader, name, signal, (session) => restoreGrants(dump, grants, encoding, session, signal));
  await dump.remove();
}

/** A measurement that fails is only a figure missed. */
async function measuring(
  progress: TransferProgress,
  measure: () => Promise<number>,
  work: Promise<void>,
): Promise<void> {
  let counted = 0;
  for (let isDone = false; !isDone;) {
    isDone = await settlesWithin(MEASURE_EVERY_MS, work);
    const bytes = Math.max(counted, await measure().catch(() => 0));
    progress.advance(bytes - counted);
    counted = bytes;
  }
  await work;
  progress.finish();
}
