import { readFileSync, statSync } from 'node:fs';
import type { Connstring } from '../../spec/connstring.ts';
import { messageOf, PermanentError } from '../../system/errors.ts';

const FIELD = String.raw`((?:[^:\\]|\\.)*)`;
const ENTRY = new RegExp(`^(?!#)${Array(5).fill(FIELD).join(':')}`);

/** The password in the connstring, else the first that matches in the file that `passfile` names. */
export function passwordFor(connstring: Connstring, user: string, database: string): string | undefined {
  const path = connstring.get('passfile');
  if (connstring.has('password') || path === undefined) return connstring.get('password');
  const host = connstring.get('host') ?? connstring.get('hostaddr') ?? 'localhost';
  const wanted = [host, connstring.get('port') ?? '5432', database, user];
  const unescaped = (field = ''): string => field.replace(/\\(.)/g, '$1');
  const entries = readPassfile(path)
    .split(/\r?\n/)
    .map((line) => ENTRY.exec(line)?.slice(1) ?? []);
  const match = entries.find((entry) => wanted.every((part, at) => entry[at] === '*' || unescaped(entry[at]) === part));
  return match && unescaped(match[4]);
}

function readPassfile(path: string): string {
  try {
    // libpq would ignore it, so the copy would work and the standby would not.
    if (statSync(path).mode & 0o077) throw new Error(`others may read ${path}; give it mode 0600`);
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new PermanentError(`cannot use passfile: ${messageOf(error)}`, { cause: error });
  }
}
