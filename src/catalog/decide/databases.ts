import { quoteName, quoteText } from '../../postgres/quoting.ts';
import type { CreationOption, DatabaseOptions, DatabaseSpec } from '../../spec/catalog-spec.ts';
import { shown } from '../../spec/problems.ts';
import type { Database } from '../read/snapshot.ts';
import { clusterStep } from '../steps.ts';
import type { Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { AWAITS_INIT_SQL, awaitsInitSql } from './init-sql.ts';

const ifOther = <T>(wanted: T, actual: T): T | undefined => (wanted === actual ? undefined : wanted);

export function planDatabaseChanges(draft: Draft): Step[] {
  return draft.spec.databases.flatMap((wanted, index) => {
    const database = draft.databases.get(wanted.name);
    if (!database) return [];
    warnOfFixedOptions(draft, wanted, database, `cluster.databases[${index}].options`);
    const usual =
      draft.isExact && !/^template[01]$/.test(wanted.name)
        ? { connectionLimit: -1, allowConnections: true, isTemplate: false }
        : undefined;
    const limit = awaitsInitSql(draft, wanted) ? undefined : (wanted.connectionLimit ?? usual?.connectionLimit);
    const options = optionsSql({
      creation: {},
      connectionLimit: ifOther(limit, database.connectionLimit),
      allowConnections: ifOther(wanted.allowConnections ?? usual?.allowConnections, database.allowConnections),
      isTemplate: ifOther(wanted.isTemplate ?? usual?.isTemplate, database.isTemplate),
    });
    if (draft.roles.get(wanted.owner)?.oid !== database.ownerOid) options.push(`OWNER TO ${quoteName(wanted.owner)}`);
    if (options.length === 0) return [];
    const sql = options.map((option) => `ALTER DATABASE ${quoteName(wanted.name)} ${option}`);
    return clusterStep('alter_database', wanted.name, sql, `: ${options.join(', ')}`);
  });
}

export function createDatabase(draft: Draft, wanted: DatabaseSpec): Step {
  const { name, owner } = wanted;
  const options = optionsSql(awaitsInitSql(draft, wanted) ? { ...wanted, connectionLimit: AWAITS_INIT_SQL } : wanted);
  const sql = [[`CREATE DATABASE ${quoteName(name)} OWNER ${quoteName(owner)}`, ...options].join(' ')];
  if (draft.usesPrivilegedRole) {
    sql.push(`GRANT ALL ON DATABASE ${quoteName(name)} TO ${quoteName(draft.profile.privilegedRole)}`);
  }
  return clusterStep('create_database', name, sql);
}

/** The listed databases in rounds, so that each is finished before any that is copied from it. */
export function inTemplateOrder(draft: Draft): DatabaseSpec[][] {
  const copies = new Map<string | undefined, DatabaseSpec[]>();
  for (const wanted of draft.spec.databases) {
    const template = templateOf(wanted);
    const waitsFor = !draft.databases.has(wanted.name) && draft.listedDatabases.has(template) ? template : undefined;
    const siblings = copies.get(waitsFor) ?? [];
    copies.set(waitsFor, siblings);
    siblings.push(wanted);
  }
  const takeCopiesOf = (template: string | undefined): DatabaseSpec[] => {
    const taken = copies.get(template) ?? [];
    copies.delete(template);
    return taken;
  };
  const rounds: DatabaseSpec[][] = [];
  for (let round = takeCopiesOf(undefined); round.length > 0; round = round.flatMap(({ name }) => takeCopiesOf(name))) {
    rounds.push(round);
  }
  for (const wanted of [...copies.values()].flat()) {
    const path = `cluster.databases[${draft.spec.databases.indexOf(wanted)}].options`;
    draft.refuse(path, `the templates of ${shown(wanted.name)} go round in a circle`);
  }
  return rounds;
}

export function templateOf({ creation }: DatabaseSpec): string {
  return creation.TEMPLATE ?? 'template1';
}

function optionsSql({ creation, connectionLimit, allowConnections, isTemplate }: DatabaseOptions): string[] {
  const options = Object.entries(creation).map(([option, value]) => `${option} ${quoteText(value)}`);
  if (connectionLimit !== undefined) options.push(`CONNECTION LIMIT ${connectionLimit}`);
  if (allowConnections !== undefined) options.push(`ALLOW_CONNECTIONS ${String(allowConnections)}`);
  if (isTemplate !== undefined) options.push(`IS_TEMPLATE ${String(isTemplate)}`);
  return options;
}

/** `en_US.UTF-8` and `en_us.utf8` are one locale. */
const plainSpelling = (value: string): string => value.toLowerCase().replace(/[-_]/g, '');

function warnOfFixedOptions(draft: Draft, { name, creation }: DatabaseSpec, database: Database, path: string): void {
  for (const [option, value] of Object.entries(creation) as [CreationOption, string][]) {
    const actual = database.creation[option];
    // LC_COLLATE outranks LOCALE, and Postgres keeps no record of options such as TEMPLATE.
    if (actual === undefined || (option === 'LOCALE' && creation.LC_COLLATE !== undefined)) continue;
    const spelt = option === 'ENCODING' && draft.snapshot.encodings.find(([asGiven]) => asGiven === value)?.[1];
    if (plainSpelling(spelt || value) === plainSpelling(actual ?? '')) continue;
    const has = actual === null ? `no ${option}` : `${option} ${shown(actual)}`;
    draft.warn(path, `database ${shown(name)} has ${has}, not ${shown(value)}; that is set only when it is created`);
  }
}
