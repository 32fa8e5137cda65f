import { MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import type { Delta, RoleSpec } from '../../spec/catalog-spec.ts';
import { didYouMean, MOST_PROBLEMS, shown } from '../../spec/problems.ts';
import type { Draft } from './draft.ts';

export const BOOTSTRAP_SUPERUSER_OID = 10;
const SYSTEM_DATABASES = [MAINTENANCE_DATABASE, 'template0', 'template1'];

export const isAboutRole = ({ action }: Delta): boolean => action === 'delete_role' || action === 'rename_role';

const isReservedRoleName = (name: string): boolean => name.startsWith('pg_') || name === 'public' || name === 'none';

/** Refuses the delta operations that may never run, whatever has run before. */
export function checkDeltas(draft: Draft): void {
  draft.spec.deltas.forEach((delta, index) => {
    const verb = 'newName' in delta ? 'renamed' : 'deleted';
    const protection = protectionOf(draft, delta);
    if (protection) draft.refuse(`delta_operations[${index}].name`, `${protection}, so it cannot be ${verb}`);
    if (delta.action === 'rename_role' && isReservedRoleName(delta.newName)) {
      draft.refuse(`delta_operations[${index}].new_name`, `Postgres reserves the role name ${shown(delta.newName)}`);
    }
  });
  if (draft.spec.operationUuid === undefined) checkRepeatable(draft);
}

function protectionOf(draft: Draft, delta: Delta): string | undefined {
  const { name } = delta;
  if (!isAboutRole(delta)) return SYSTEM_DATABASES.includes(name) ? `${shown(name)} is a system database` : undefined;
  if (name === draft.admin.name) return `role ${shown(name)} is the agent's admin`;
  if (draft.usesPrivilegedRole && name === draft.profile.privilegedRole) return `${shown(name)} is the privileged role`;
  const isPostgresOwn = isReservedRoleName(name) || draft.roles.get(name)?.oid === BOOTSTRAP_SUPERUSER_OID;
  return isPostgresOwn ? `role ${shown(name)} belongs to Postgres` : undefined;
}

/** With no record of it, a second run would delete or rename the object that the first one put under the name. */
function checkRepeatable(draft: Draft): void {
  const key = (delta: Delta, name: string): string => `${isAboutRole(delta) ? 'role' : 'database'} ${name}`;
  const { deltas } = draft.spec;
  const deleted = new Set(deltas.filter((delta) => !('newName' in delta)).map((delta) => key(delta, delta.name)));
  const vacated = new Set<string>();
  deltas.forEach((delta, index) => {
    if ('newName' in delta && (vacated.has(key(delta, delta.newName)) || deleted.has(key(delta, delta.newName)))) {
      const fault = `another operation deletes or renames ${shown(delta.newName)}`;
      draft.refuse(
        `delta_operations[${index}].new_name`,
        `${fault}; add an operation_uuid so that each runs only once`,
      );
    }
    vacated.add(key(delta, delta.name));
  });
}

/** Refuses names that lead nowhere once the delta operations have run, and whatever would lock the agent out. */
export function checkReferences(draft: Draft): void {
  const unknown = (kind: string, name: string, path: string, ...known: Iterable<string>[]): void => {
    // Each suggestion looks at every name.
    if (draft.problems.length > MOST_PROBLEMS) return;
    const suggestion = didYouMean(
      name,
      known.flatMap((names) => [...names]),
    );
    draft.refuse(path, `${kind} ${shown(name)} is not in the spec or the cluster${suggestion}`);
  };
  const checkRole = (name: string, path: () => string): void => {
    if (!draft.willHaveRole(name)) unknown('role', name, path(), draft.listedRoles, draft.roles.keys());
  };

  draft.spec.roles.forEach((role, index) => {
    if (role.name === draft.admin.name) checkAdmin(draft, role, `cluster.roles[${index}]`);
    role.inRoles.forEach((group, position) => {
      const path = (): string => `cluster.roles[${index}].in_roles[${position}]`;
      if (group === role.name) draft.refuse(path(), `role ${shown(group)} cannot be a member of itself`);
      checkRole(group, path);
    });
  });
  draft.spec.databases.forEach(
    ({ name, owner, allowConnections, creation: { TEMPLATE: template }, schemas, grants }, index) => {
      const path = `cluster.databases[${index}]`;
      checkRole(owner, () => `${path}.owner`);
      schemas?.forEach((schema, at) => checkRole(schema.owner ?? owner, () => `${path}.schemas[${at}].owner`));
      grants?.forEach(({ role }, at) => checkRole(role, () => `${path}.grants[${at}].role`));
      if (name === MAINTENANCE_DATABASE && allowConnections === false) {
        draft.refuse(`${path}.options`, `the agent works in database ${shown(name)}, so it must allow connections`);
      }
      if (template === undefined || draft.databases.has(name)) return;
      if (draft.databases.has(template) || draft.listedDatabases.has(template)) return;
      unknown('template', template, `${path}.options`, draft.listedDatabases.keys(), draft.databases.keys());
    },
  );
}

function checkAdmin(draft: Draft, { name, flags, validUntil, password }: RoleSpec, path: string): void {
  const disablers = [
    flags.LOGIN === false && 'NOLOGIN',
    flags.SUPERUSER === false && 'NOSUPERUSER',
    validUntil !== undefined && validUntil !== Infinity && 'VALID UNTIL',
  ].filter((option) => option !== false);
  for (const option of disablers) {
    draft.refuse(`${path}.options`, `role ${shown(name)} is the agent's admin, and ${option} would disable it`);
  }
  if (draft.admin.usesPassword && password !== undefined && password !== draft.roles.get(name)?.password) {
    draft.warn(`${path}.encrypted_password`, "this changes the admin's password; the one in --connstr must match it");
  }
}
