import type { Plan, PlanStep } from '../api/operations.ts';
import { readControlFile } from '../postgres/control-file.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import type { Installation } from '../postgres/installation.ts';
import { refuse, shown } from '../spec/problems.ts';
import type { Spec } from '../spec/spec.ts';
import { checkAdoptable } from '../storage/bootstrap/adopt/checks.ts';
import { readOriginalConfiguration } from '../storage/bootstrap/adopt/original-configuration.ts';
import { ADOPTED_DIRECTORY } from '../storage/bootstrap/adopt/saved-originals.ts';
import { MARK_FILE } from '../storage/mark.ts';
import { readSharedNames } from '../storage/recovery/shared-catalogs.ts';
import { maskSecrets, maskSetting } from '../telemetry/secrets.ts';
import { compareSettings } from './configuration.ts';

/** What `--adopt` would do to a stopped cluster, with the same refusals. It only reads files. */
export async function planAdoption(
  dataDir: DataDir,
  installation: Installation,
  spec: Spec,
  admin: string,
): Promise<Plan> {
  if (spec.storage.kind !== 'local') refuse('storage.kind', 'must be "local" to adopt a cluster');
  if (dataDir.has(MARK_FILE)) throw new Error(`${dataDir.path} is the agent's already; plan against its running agent`);
  if (!dataDir.has('PG_VERSION')) throw new Error(`${dataDir.path} holds no cluster`);
  await checkAdoptable(dataDir, installation);
  const original = await readOriginalConfiguration(dataDir, installation);
  const step = (action: string, target: string, description: string): PlanStep => ({
    action,
    target,
    description,
    database: null,
    sql: [],
  });
  const existing = readSharedNames(dataDir, readControlFile(dataDir).pageBytes);
  const createOrAlter = (kind: 'role' | 'database', { name }: { name: string }, parts: string): PlanStep =>
    existing[kind].includes(name)
      ? step(`alter_${kind}`, name, `give ${kind} ${shown(name)} the spec's ${parts}, where they differ`)
      : step(`create_${kind}`, name, `create ${kind} ${shown(name)}`);

  const paths = Object.values(original.files).map(({ path }) => path);
  const catalog = [
    ...spec.deltas.map(({ action, name }) => step(action, name, `${action.replace('_', ' ')} ${shown(name)}`)),
    ...spec.roles.map((role) => createOrAlter('role', role, 'password, attributes and settings')),
    ...spec.databases.map((database) => createOrAlter('database', database, 'owner, grants and settings')),
  ];
  const after = [...original.settings, ...spec.baseSettings, ...spec.settings];
  return {
    steps: [
      step(
        'adopt',
        dataDir.path,
        `save ${paths.join(', ')} in ${ADOPTED_DIRECTORY}, and configure Postgres from the data directory`,
      ),
      ...(existing.role.includes(admin)
        ? []
        : [step('create_role', admin, `create the superuser ${shown(admin)} for the agent`)]),
      ...spec.pgHba.map((rule) =>
        step('reload', 'pg_hba.conf', `put ${maskSecrets(shown(rule))} before the original access rules`),
      ),
      ...(spec.managesCatalog ? catalog : []),
    ],
    settings: compareSettings(original.settings, after).map(({ name, from, to }) => ({
      name,
      from: maskSetting(name, from),
      to: maskSetting(name, to),
      needs_restart: false,
    })),
    warnings: [],
  };
}
