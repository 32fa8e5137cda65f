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
  const passwd = existsSync('/etc/passwd') ? readFileSync('/etc/passwd', 'utf8') : '';
  for (const line of passwd.split('\n')) {
    const [name, , entryUid, entryGid] = line.split(':');
    if (name && (uid ? entryUid === uid : name === nameOrId)) {
      return { name, uid: Number(entryUid), gid: Number(gid ?? entryGid) };
    }
  }
  return uid ? { name: uid, uid: Number(uid), gid: Number(gid ?? uid) } : undefined;
}
