import { chmodSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { readIfExists, replaceFile } from '../system/files.ts';
import { currentOsUser, type OsUser } from '../system/os-user.ts';

const LIBRARY_DIRECTORIES = ['/usr/lib/x86_64-linux-gnu', '/usr/lib/aarch64-linux-gnu', '/usr/lib64', '/usr/lib'];

/** What initdb says when its user has no name. */
export const UNNAMED_USER = /could not look up effective user ID/;

/**
 * Containers often run under a user id that /etc/passwd lacks, but initdb and peer authentication need a name. The
 * library nss_wrapper, if it is installed, gives one to every program that the agent starts.
 */
export function nameUnnamedUser(postgresUser: OsUser | undefined, runtimeDirectory: string): void {
  const { name, uid, gid } = postgresUser ?? currentOsUser();
  if (name !== String(uid)) return;
  const library = LIBRARY_DIRECTORIES.map((directory) => join(directory, 'libnss_wrapper.so')).find(existsSync);
  if (!library || process.env.NSS_WRAPPER_PASSWD) return;

  const passwd = join(runtimeDirectory, `passwd-${uid}`);
  const known = (readIfExists('/etc/passwd') ?? '').trimEnd();
  const text = `${known}\n${name}:x:${uid}:${gid}::/nonexistent:/bin/false\n`.trimStart();
  if (readIfExists(passwd) !== text) replaceFile(passwd, text);
  chmodSync(passwd, 0o644);
  process.env.LD_PRELOAD = [process.env.LD_PRELOAD, library].filter(Boolean).join(':');
  process.env.NSS_WRAPPER_PASSWD = passwd;
  process.env.NSS_WRAPPER_GROUP = '/etc/group';
}
