import { MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import { quoteName, quoteText } from '../../postgres/quoting.ts';
import type { DatabaseSpec, RoleSpec, SessionDefault } from '../../spec/catalog-spec.ts';
import { listItems } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import { clusterStep } from '../steps.ts';
import type { Step } from '../types.ts';
import type { Draft } from './draft.ts';

/** Postgres quotes each item of these, so one string with commas would become one item. */
const QUOTED_LISTS = /^(search_path|temp_tablespaces|(local|session)_preload_libraries)$/;

function itemsOf({ name, value }: SessionDefault): string[] {
  if (Array.isArray(value)) return value;
  // As in postgresql.conf, a name without quotes is in lower case.
  return listItems(
    name.endsWith('libraries')
      ? value
      : value.replace(/"[^"]*"|[A-Z]/g, (part) => (part.length > 1 ? part : part.toLowerCase())),
  );
}

export function valueSql(setting: SessionDefault): string {
  if (QUOTED_LISTS.test(setting.name)) return itemsOf(setting).map(quoteText).join(', ') || "''";
  return quoteText([setting.value].flat().join(', '));
}

/** An entry of `pg_db_role_setting`, as a spec would have it. */
export function parseStoredSetting(entry: string): SessionDefault {
  const name = entry.slice(0, entry.indexOf('=')).toLowerCase();
  const value = entry.slice(name.length + 1);
  return { name, value: QUOTED_LISTS.test(name) ? listItems(value) : value };
}

export function usesSessionDefaults({ roles, databases, reconcile }: Spec): boolean {
  return reconcile === 'exact' || roles.some(({ settings }) => settings) || databases.some(({ settings }) => settings);
}

/** A `SET` clause that a plan has, with the place in the spec that asks for it. */
export interface SettingToCheck {
  path: string;
  clause: string;
}

/** `ALTER ROLE … SET` and `ALTER DATABASE … SET`, and what Postgres should be asked about before they run. */
export function planSessionDefaults(
  draft: Draft,
  kind: 'role' | 'database',
): { steps: Step[]; toCheck: SettingToCheck[] } {
  const planned = { steps: [] as Step[], toCheck: [] as SettingToCheck[] };
  if (!usesSessionDefaults(draft.spec)) return planned;
  const stored = new Map(
    draft.snapshot.sessionDefaults.map((row) => [`${row.roleOid} ${row.databaseOid}`, row.entries]),
  );
  const listed: (RoleSpec | DatabaseSpec)[] = kind === 'role' ? draft.spec.roles : draft.spec.databases;
  for (const [index, { name, settings = [] }] of listed.entries()) {
    const oid = (kind === 'role' ? draft.roles : draft.databases).get(name)?.oid ?? NaN;
    const held = (stored.get(kind === 'role' ? `${oid} 0` : `0 ${oid}`) ?? []).map(parseStoredSetting);
    const changed = settings.filter(
      (wanted) => !held.some((has) => has.name === wanted.name && valueSql(has) === valueSql(wanted)),
    );
    const companions = kind === 'database' && name === MAINTENANCE_DATABASE ? draft.profile.maintenanceDbSettings : {};
    const surplus = held.filter(
      (has) => draft.isExact && !(has.name in companions) && !settings.some((wanted) => wanted.name === has.name),
    );
    const sets = changed.map((setting) => `SET ${quoteName(setting.name)} = ${valueSql(setting)}`);
    const resets = [
      ...surplus.map((setting) => `RESET ${quoteName(setting.name)}`),
      ...(kind === 'role' ? resetsInDatabases(draft, oid) : []),
    ];
    if (sets.length + resets.length === 0) continue;
    planned.toCheck.push(...sets.map((clause) => ({ path: `cluster.${kind}s[${index}].settings`, clause })));
    const clauses = [...sets, ...resets];
    const sql = clauses.map((clause) => `ALTER ${kind.toUpperCase()} ${quoteName(name)} ${clause}`);
    planned.steps.push(clusterStep(`alter_${kind}`, name, sql, `: ${clauses.map(maskSecrets).join(', ')}`));
  }
  return planned;
}

/** A spec cannot give a role settings for one database, so an exact one leaves it none. */
function resetsInDatabases(draft: Draft, roleOid: number): string[] {
  const rows = draft.isExact
    ? draft.snapshot.sessionDefaults.filter((row) => row.roleOid === roleOid && row.databaseOid !== 0)
    : [];
  return rows.flatMap(({ databaseOid }) => {
    const database = draft.snapshot.databases.find(({ oid }) => oid === databaseOid);
    // Under today's name, since this runs before databases are renamed.
    return database ? `IN DATABASE ${quoteName(database.name)} RESET ALL` : [];
  });
}
