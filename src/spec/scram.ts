import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import saslprep from '@mongodb-js/saslprep';

/** Postgres's own default for `scram_iterations`. */
const DEFAULT_ITERATIONS = 4096;

/** What goes in `encrypted_password`: the SCRAM-SHA-256 verifier of RFC 7677, as Postgres stores it. */
export function scramVerifier(password: string, iterations = DEFAULT_ITERATIONS): string {
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(normalise(password), salt, iterations, 32, 'sha256');
  const key = (name: string): Buffer => createHmac('sha256', salted).update(name).digest();
  const storedKey = createHash('sha256').update(key('Client Key')).digest('base64');
  return `SCRAM-SHA-256$${iterations}:${salt.toString('base64')}$${storedKey}:${key('Server Key').toString('base64')}`;
}

/** Postgres and libpq take a password as it is if SASLprep refuses it or leaves nothing of it. */
function normalise(password: string): string {
  try {
    return saslprep(password) || password;
  } catch {
    return password;
  }
}
