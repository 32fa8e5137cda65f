import { closeSync, openSync, readSync } from 'node:fs';
import { explain } from '../system/errors.ts';
import { readIfExists, replaceFile } from '../system/files.ts';
import { rememberSecret } from '../telemetry/secrets.ts';

const SHORTEST_TOKEN = 16;

/** The token that an operator has put in `--token-file`, if the file exists. */
export function readToken(path: string): string | undefined {
  const token = readIfExists(path)?.trim();
  if (token === undefined) return undefined;
  if (token.length < SHORTEST_TOKEN || !/^[!-~]+$/.test(token)) {
    throw new Error(`--token-file: ${path} must hold one word of at least ${SHORTEST_TOKEN} ASCII characters`);
  }
  rememberSecret(token);
  return token;
}

export function createToken(path: string): string {
  const token = randomBytes(32).toString('hex');
  rememberSecret(token);
  try {
    replaceFile(path, `${token}\n`);
  } catch (error) {
    throw explain('cannot write the token file', error);
  }
  return token;
}

/** Spares the start the loading of node:crypto. */
function randomBytes(size: number): Buffer {
  const bytes = Buffer.alloc(size);
  const fd = openSync('/dev/urandom', 'r');
  try {
    if (readSync(fd, bytes) !== size) throw new Error('/dev/urandom gave too few bytes');
    return bytes;
  } finally {
    closeSync(fd);
  }
}
