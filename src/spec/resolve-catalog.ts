import type { CatalogSpec, DatabaseSpec, RoleSpec } from './catalog-spec.ts';
import { type Problem, shown } from './problems.ts';
import { type References, UNREAD } from './references.ts';
import type { CheckedSpec } from './schema/document.ts';

export function resolveCatalog(
  spec: CheckedSpec,
  isPrimary: boolean,
  onNeon: boolean,
  references: References = UNREAD,
): CatalogSpec {
  return {
    managesCatalog: isPrimary && !spec.skip_pg_catalog_updates,
    reconcile: spec.cluster?.reconcile ?? undefined,
    roles: resolveRoles(spec, onNeon, references),
    databases: resolveDatabases(spec, references),
    deltas: spec.delta_operations ?? [],
    reconfigureConcurrency: spec.reconfigure_concurrency ?? 1,
    dropSubscriptionsBeforeStart: spec.drop_subscriptions_before_start ?? false,
  };
}

function resolveRoles(spec: CheckedSpec, onNeon: boolean, references: References): RoleSpec[] {
  const jwtRoles = new Set(spec.local_proxy_config?.jwks?.flatMap((provider) => provider.role_names ?? []));
  return (spec.cluster?.roles ?? []).map((role, index) => {
    const resolved: RoleSpec = {
      name: role.name,
      // compute_ctl cannot tell an absent password from a null one, and its control planes rely on that.
      password: onNeon ? (role.encrypted_password ?? null) : role.encrypted_password,
      flags: role.options?.flags ?? {},
      connectionLimit: role.options?.connectionLimit,
      validUntil: role.options?.validUntil,
      privileged: role.privileged ?? (onNeon && !jwtRoles.has(role.name)),
      inRoles: role.in_roles ?? [],
      settings: role.settings ?? undefined,
    };
    if (!role.password_file && !role.password_env) return resolved;
    return { ...resolved, password: undefined, plainPassword: references.password(role, `cluster.roles[${index}]`) };
  });
}

function resolveDatabases(spec: CheckedSpec, references: References): DatabaseSpec[] {
  return (spec.cluster?.databases ?? []).map((database, index) => ({
    name: database.name,
    owner: database.owner,
    creation: {},
    ...database.options,
    extensions: (database.extensions ?? []).map(({ name, version, schema }) => ({
      name,
      version: version ?? undefined,
      schema: schema ?? undefined,
    })),
    schemas: database.schemas?.map(({ name, owner }) => ({ name, owner: owner ?? undefined })),
    grants: database.grants?.map(({ role, access, schemas }) => ({
      role,
      access,
      schemas: schemas ?? undefined,
    })),
    settings: database.settings ?? undefined,
    initSql: database.init_sql
      ? resolveScripts(database.init_sql, `cluster.databases[${index}].init_sql`, references)
      : undefined,
  }));
}

type Script = string | { file: string };

function resolveScripts(scripts: Script | Script[], path: string, references: References): string[] {
  if (Array.isArray(scripts))
    return scripts.flatMap((script, index) => resolveScripts(script, `${path}[${index}]`, references));
  return [typeof scripts === 'string' ? scripts : (references.file(scripts.file, `${path}.file`) ?? '')];
}

/** Without an id nothing records the delete, so every restart would delete the new object's data again. */
export function checkDeltas(spec: CheckedSpec): Problem[] {
  if (spec.operation_uuid || !spec.delta_operations?.length) return [];
  const listed = {
    delete_db: new Set(spec.cluster?.databases?.map(({ name }) => name)),
    delete_role: new Set(spec.cluster?.roles?.map(({ name }) => name)),
  };
  return spec.delta_operations.flatMap(({ action, name }, index) => {
    if ((action !== 'delete_db' && action !== 'delete_role') || !listed[action].has(name)) return [];
    const message = `${shown(name)} is both deleted and listed; add an operation_uuid so that the delete runs only once`;
    return { path: `delta_operations[${index}].name`, message };
  });
}
