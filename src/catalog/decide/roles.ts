import { quoteName, quoteText } from '../../postgres/quoting.ts';
import { ROLE_FLAGS, type RoleOptions, type RoleSpec } from '../../spec/catalog-spec.ts';
import type { Role } from '../read/roles.ts';
import { clusterStep } from '../steps.ts';
import type { Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { planMemberships } from './memberships.ts';
import { BOOTSTRAP_SUPERUSER_OID } from './refusals.ts';

const PRIVILEGED_FLAGS = { CREATEDB: true, CREATEROLE: true, REPLICATION: true, BYPASSRLS: true };

/** Memberships come last, so that roles may be listed in any order. */
export function planRoles(draft: Draft): Step[] {
  const { privilegedRole } = draft.profile;
  const steps: Step[] = [];
  const lacksPrivilegedRole = draft.usesPrivilegedRole && !draft.roles.has(privilegedRole);
  if (lacksPrivilegedRole) steps.push(createPrivilegedRole(draft));
  for (const listed of draft.spec.roles) {
    const role = draft.roles.get(listed.name);
    const wanted = role && draft.isExact ? withEveryAttribute(draft, listed, role) : listed;
    if (role && isPlainlyAsWanted(wanted, role)) continue;
    if (role) steps.push(...alterRole(wanted, role));
    else if (!lacksPrivilegedRole || wanted.name !== privilegedRole) steps.push(createRole(draft, wanted));
  }
  return steps.concat(planMemberships(draft));
}

/** What the spec leaves out is as it would be on a new role. The agent and Postgres each keep their superuser. */
function withEveryAttribute({ admin, profile }: Draft, wanted: RoleSpec, role: Role): RoleSpec {
  const isPrivilegedRole = wanted.name === profile.privilegedRole;
  const flags = {
    ...Object.fromEntries(ROLE_FLAGS.map((flag) => [flag, false])),
    LOGIN: !isPrivilegedRole,
    INHERIT: true,
    ...((wanted.privileged || isPrivilegedRole) && PRIVILEGED_FLAGS),
    ...wanted.flags,
  };
  if (wanted.name === admin.name || role.oid === BOOTSTRAP_SUPERUSER_OID) return wanted;
  return { ...wanted, flags, connectionLimit: wanted.connectionLimit ?? -1, validUntil: wanted.validUntil ?? Infinity };
}

/** The usual case, told apart cheaply: a start goes through every role before any of this code is warm. */
function isPlainlyAsWanted({ password, flags, connectionLimit, validUntil }: RoleSpec, role: Role): boolean {
  const namesOptions = connectionLimit !== undefined || validUntil !== undefined || Object.keys(flags).length > 0;
  return !namesOptions && password === role.password;
}

function createPrivilegedRole({ profile: { privilegedRole: name }, spec }: Draft): Step {
  const listed = spec.roles.find((role) => role.name === name);
  const options = optionsSql({ ...listed, flags: { LOGIN: false, ...PRIVILEGED_FLAGS, ...listed?.flags } });
  if (listed?.password) options.push(passwordSql(listed.password));
  const sql = `CREATE ROLE ${quoteName(name)} ${options.join(' ')} IN ROLE pg_read_all_data, pg_write_all_data`;
  return clusterStep('create_role', name, [sql]);
}

function createRole({ profile, checkedVerifiers }: Draft, wanted: RoleSpec): Step {
  const { name, password, privileged } = wanted;
  const options = optionsSql({
    ...wanted,
    flags: { LOGIN: true, ...(privileged && PRIVILEGED_FLAGS), ...wanted.flags },
  });
  const isChecked = typeof password === 'string' && checkedVerifiers.has(password);
  if (password && !isChecked) options.push(passwordSql(password));
  if (privileged) options.push(`IN ROLE ${quoteName(profile.privilegedRole)}`);
  const store = isChecked
    ? [`UPDATE pg_authid SET rolpassword = ${quoteText(password)} WHERE rolname = ${quoteText(name)}`]
    : [];
  return clusterStep('create_role', name, [`CREATE ROLE ${quoteName(name)} ${options.join(' ')}`, ...store]);
}

/** Anyone may have made an existing role, so it gains no right that the spec does not spell out, LOGIN aside. */
function alterRole(wanted: RoleSpec, role: Role): Step[] {
  const { name, password, connectionLimit, validUntil } = wanted;
  const changesPassword = password !== undefined && password !== role.password;
  const changes: RoleOptions = { flags: {} };
  for (const flag of ROLE_FLAGS) {
    const value = wanted.flags[flag] ?? (flag === 'LOGIN' && changesPassword && password ? true : role[flag]);
    if (value !== role[flag]) changes.flags[flag] = value;
  }
  if (connectionLimit !== role.connectionLimit) changes.connectionLimit = connectionLimit;
  if (validUntil !== role.validUntil) changes.validUntil = validUntil;

  const options = optionsSql(changes);
  if (options.length === 0 && !changesPassword) return [];
  const detail = [...options, ...(changesPassword ? [password ? 'new password' : 'no password'] : [])].join(', ');
  if (changesPassword) options.push(passwordSql(password));
  return [clusterStep('alter_role', name, [`ALTER ROLE ${quoteName(name)} ${options.join(' ')}`], `: ${detail}`)];
}

function optionsSql({ flags, connectionLimit, validUntil }: RoleOptions): string[] {
  const options = Object.entries(flags).map(([flag, isOn]) => (isOn ? flag : `NO${flag}`));
  if (connectionLimit !== undefined) options.push(`CONNECTION LIMIT ${connectionLimit}`);
  if (validUntil !== undefined) {
    const time = Number.isFinite(validUntil) ? new Date(validUntil).toISOString() : String(validUntil).toLowerCase();
    options.push(`VALID UNTIL '${time.replace(/^\+0*/, '')}'`);
  }
  return options;
}

function passwordSql(password: string | null): string {
  return `PASSWORD ${password === null ? 'NULL' : quoteText(password)}`;
}
