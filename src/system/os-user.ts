import { existsSync, readFileSync } from 'node:fs';
import { userInfo } from 'node:os';

export interface OsUser {
  name: string;
  uid: number;
  gid: number;
}

export function currentUid(): number {
  return process.getuid?.() ?? -1;
}

/** A user without a name, as is common in containers, goes by its number. */
export function currentOsUser(): OsUser {
  const ids = { uid: currentUid(), gid: process.getgid?.() ?? -1 };
  try {
    return { name: userInfo().username, ...ids };
  } catch {
    return { name: String(ids.uid), ...ids };
  }
}

/** Finds a user by name or number. A number, or `uid:gid`, need not be in /etc/passwd. */
export function findOsUser(nameOrId: string): OsUser | undefined {
  const [, uid, gid] = /^(\d+)(?::(\d+))?$/.exec(nameOrId) ?? [];
  for (const [name, , entryUid, entryGid] of entriesOf('/etc/passwd')) {
    if (name && (uid ? entryUid === uid : name === nameOrId)) {
      return { name, uid: Number(entryUid), gid: Number(gid ?? entryGid) };
    }
  }
  return uid ? { name: uid, uid: Number(uid), gid: Number(gid ?? uid) } : undefined;
}

export function homeOf({ name }: OsUser): string | undefined {
  return entriesOf('/etc/passwd').find(([user]) => user === name)?.[5];
}

/** The groups that the user is in besides its own. */
export function supplementaryGroupsOf({ name }: OsUser): number[] {
  return entriesOf('/etc/group').flatMap(([, , gid, members]) =>
    members?.split(',').includes(name) ? Number(gid) : [],
  );
}

function entriesOf(path: string): string[][] {
  return (existsSync(path) ? readFileSync(path, 'utf8') : '').split('\n').map((line) => line.split(':'));
}
