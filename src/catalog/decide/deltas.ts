import { quoteName } from '../../postgres/quoting.ts';
import type { Delta } from '../../spec/catalog-spec.ts';
import { shown } from '../../spec/problems.ts';
import { shortDigest } from '../../system/digest.ts';
import type { Bookkeeping } from '../bookkeeping.ts';
import type { Role } from '../read/roles.ts';
import { clusterStep, concerning, together } from '../steps.ts';
import type { Stage, Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { dropDatabase } from './drop-database.ts';
import { isAboutRole } from './refusals.ts';

export interface RoleDeletion {
  role: Role;
  /** As the operation has it. */
  name: string;
  /** Its name by the time that it is dropped: another one, if the spec needs the old. */
  finalName: string;
  path: string;
  markDone: string[];
}

export interface DeltaWork {
  /** Commits before anything is deleted or renamed. */
  records: Step[];
  /** They open the transaction that changes the roles. */
  roleSteps: Step[];
  databaseStages: Stage[];
  roleDeletions: RoleDeletion[];
}

/** An operation that has something to do. */
interface Due {
  delta: Delta;
  path: string;
  markDone: string[];
}

const nameUntilDropped = (oid: number): string => `deleted_role_${oid}`;

/**
 * Runs the delta operations on the draft's names, in order. With an `operation_uuid`, each is bound to the object that
 * it first found, so no later run can mistake a newer object of that name for it.
 */
export function planDeltas(draft: Draft, bookkeeping: Bookkeeping): DeltaWork {
  const { operationUuid, deltas } = draft.spec;
  const work: DeltaWork = { records: [], roleSteps: [], databaseStages: [], roleDeletions: [] };
  if (deltas.length === 0) return work;
  const renameTargets = new Set(deltas.flatMap((delta) => (delta.action === 'rename_role' ? delta.newName : [])));
  const records: string[] = [];

  for (const [index, { delta, digest }] of withDigests(deltas).entries()) {
    const record = bookkeeping.deltas.get(digest);
    if (record?.done) continue;
    const path = `delta_operations[${index}]`;
    const name = currentName(draft, delta, record?.oid);
    const oid =
      name === undefined || !canRun(draft, delta, path) ? null : (objectsOf(draft, delta).get(name)?.oid ?? null);
    const markDone = operationUuid === undefined ? [] : [bookkeeping.markDone(digest)];
    if (operationUuid !== undefined && !record) records.push(bookkeeping.record({ digest, oid, done: oid === null }));
    if (name === undefined || oid === null) {
      if (record) records.push(...markDone);
    } else if (delta.action === 'delete_role') {
      const isNameWanted = draft.listedRoles.has(name) || renameTargets.has(name);
      deleteRole(draft, work, { delta, path, markDone }, name, isNameWanted);
    } else {
      renameOrDrop(draft, work, { delta, path, markDone });
    }
  }
  if (operationUuid !== undefined && records.length > 0) {
    work.records.push(clusterStep('record_operation', operationUuid, records));
  }
  return work;
}

/** Each has its own, so that correcting one operation does not run the others again. */
function withDigests(deltas: Delta[]): { delta: Delta; digest: string }[] {
  const seen = new Map<string, number>();
  return deltas.map((delta) => {
    const text = JSON.stringify([delta.action, delta.name, 'newName' in delta ? delta.newName : null]);
    const repeats = seen.get(text) ?? 0;
    seen.set(text, repeats + 1);
    return { delta, digest: shortDigest(`${text}${repeats}`) };
  });
}

function objectsOf(draft: Draft, delta: Delta): ReadonlyMap<string, { oid: number }> {
  return isAboutRole(delta) ? draft.roles : draft.databases;
}

/** Undefined if the operation's object is gone, or has been given another name since. */
function currentName(draft: Draft, delta: Delta, boundOid: number | null | undefined): string | undefined {
  const objects = objectsOf(draft, delta);
  if (boundOid === undefined) return objects.has(delta.name) ? delta.name : undefined;
  const names = delta.action === 'delete_role' && boundOid ? [delta.name, nameUntilDropped(boundOid)] : [delta.name];
  return names.find((name) => objects.get(name)?.oid === boundOid);
}

function canRun(draft: Draft, delta: Delta, path: string): boolean {
  if (!('newName' in delta) || !objectsOf(draft, delta).has(delta.newName)) return true;
  if (delta.newName === delta.name) return false;
  const clash = `${shown(delta.name)} cannot be renamed, because ${shown(delta.newName)} exists too`;
  // With no record, this is also how a finished rename looks once the old name is in use again.
  if (draft.spec.operationUuid === undefined) draft.warn(`${path}.new_name`, `${clash}; skipped`);
  else draft.refuse(`${path}.new_name`, `${clash}; delete or rename that one first`);
  return false;
}

function deleteRole(draft: Draft, work: DeltaWork, due: Due, name: string, isNameWanted: boolean): void {
  const role = take(draft.roles, name);
  const finalName = isNameWanted ? nameUntilDropped(role.oid) : name;
  const sql = [`ALTER ROLE ${quoteName(name)} NOLOGIN`];
  if (isNameWanted) sql.push(`ALTER ROLE ${quoteName(name)} RENAME TO ${quoteName(finalName)}`);
  if (isNameWanted || role.LOGIN) {
    work.roleSteps.push(clusterStep('disable_role', name, sql, isNameWanted ? `, now ${quoteName(finalName)}` : ''));
  }
  work.roleDeletions.push({ role, name: due.delta.name, finalName, path: due.path, markDone: due.markDone });
}

function renameOrDrop(draft: Draft, work: DeltaWork, { delta, path, markDone }: Due): void {
  const { name } = delta;
  if (!('newName' in delta)) {
    work.databaseStages.push(...dropDatabase(draft, name, take(draft.databases, name), path, markDone));
    return;
  }
  const to = quoteName(delta.newName);
  const rename = (kind: 'role' | 'database'): Step => {
    const sql = `ALTER ${kind.toUpperCase()} ${quoteName(name)} RENAME TO ${to}`;
    return clusterStep(`rename_${kind}`, name, [sql, ...markDone], ` to ${to}`);
  };
  if (delta.action === 'rename_db') {
    draft.databases.set(delta.newName, take(draft.databases, name));
    work.databaseStages.push(concerning([name, delta.newName], draft.admin.isStarting, together([rename('database')])));
    return;
  }
  const role = take(draft.roles, name);
  const losesPassword = role.password?.startsWith('md5') === true;
  draft.roles.set(delta.newName, losesPassword ? { ...role, password: null } : role);
  work.roleSteps.push(rename('role'));
  if (losesPassword && !draft.spec.roles.some((listed) => listed.name === delta.newName && listed.password)) {
    draft.warn(path, `renaming clears the MD5 password of ${shown(name)}; give ${shown(delta.newName)} a new one`);
  }
}

function take<T>(objects: Map<string, T>, name: string): T {
  const object = objects.get(name) as T;
  objects.delete(name);
  return object;
}
