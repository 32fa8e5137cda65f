import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { DEFAULT_ADMIN } from '../../../spec/agent-options.ts';
import type { ImportStorageSpec } from '../../../spec/schema/import-storage.ts';
import type { Spec } from '../../../spec/spec.ts';
import type { StorageContext } from '../../context.ts';
import type { ReadyCluster } from '../first-copy.ts';
import { initdb } from '../initdb.ts';
import { locateClientPrograms } from './client-programs.ts';
import { ClusterLoad } from './cluster-load.ts';
import type { ClusterFacts } from './database-properties.ts';
import { planImport } from './plan.ts';
import { type SourceDatabase, surveyDatabase } from './survey.ts';

/** Each job is a connection to a source that has other work to do. */
const MOST_JOBS_BY_DEFAULT = 8;

/** A new cluster, filled from a running Postgres by `pg_dump` and `pg_restore`. */
export async function importDatabases(
  context: StorageContext,
  spec: Spec,
  storage: ImportStorageSpec,
  signal: AbortSignal,
): Promise<ReadyCluster> {
  const { installation, metrics } = context;
  const programs = locateClientPrograms((name) => installation.program(name), `beside ${installation.postgres}`);
  const facts = await clusterFacts(context, spec);
  const plans = planImport(await metrics.phase('import_ms', () => survey(context, storage, signal)), spec, facts.roles);
  const cluster = await initdb(context, 'import', storage.initdb, signal);
  const task = {
    context,
    spec,
    programs,
    plans,
    jobs: storage.jobs ?? Math.min(availableParallelism(), MOST_JOBS_BY_DEFAULT),
  };
  await metrics.phase('import_ms', () => new ClusterLoad(task, signal).run(cluster.admin, facts));
  return cluster;
}

async function clusterFacts({ installation, options }: StorageContext, spec: Spec): Promise<ClusterFacts> {
  const isUsed = spec.roles.some(({ privileged, inRoles }) => privileged || inRoles.includes(options.privilegedRole));
  const privilegedRole = isUsed ? options.privilegedRole : undefined;
  const admin = options.connstr?.get('user') ?? DEFAULT_ADMIN;
  return {
    roles: new Set([admin, privilegedRole ?? admin, ...spec.roles.map(({ name }) => name)]),
    libraries: readdirSync(await installation.libraryDirectory()).map((file) => file.replace(/\.so$/, '')),
    privilegedRole,
  };
}

async function survey(
  { installation, options }: StorageContext,
  { source, databases }: ImportStorageSpec,
  signal: AbortSignal,
): Promise<SourceDatabase[]> {
  const request = { source, ourVersion: await installation.majorVersion(), patienceMs: options.initTimeoutMs };
  const surveys: SourceDatabase[] = [];
  for (const database of databases) surveys.push(await surveyDatabase({ ...request, database }, signal));
  return surveys;
}
