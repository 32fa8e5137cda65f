import { createHash, createHmac, pbkdf2, pbkdf2Sync, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import saslprep from '@mongodb-js/saslprep';

/** Postgres's own default for `scram_iterations`. */
const DEFAULT_ITERATIONS = 4096;
/** A derivation cannot be cancelled, so a long one is not begun for a mere check. */
const MOST_ITERATIONS_CHECKED = 100_000;

/** What goes in `encrypted_password`: the SCRAM-SHA-256 verifier of RFC 7677, as Postgres stores it. */
export function scramVerifier(password: string, iterations = DEFAULT_ITERATIONS): string {
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(normalise(password), salt, iterations, 32, 'sha256');
  return `SCRAM-SHA-256$${iterations}:${salt.toString('base64')}$${scramKeys(salted)}`;
}

/** Takes either kind of verifier. An MD5 one is salted with the role's name. */
export async function isOfEmptyPassword(verifier: string, role: string): Promise<boolean> {
  if (verifier.startsWith('md5')) return verifier === `md5${createHash('md5').update(role).digest('hex')}`;
  return isVerifierOf(verifier, '');
}

/** False for anything but a SCRAM verifier. */
export async function isVerifierOf(verifier: string, password: string): Promise<boolean> {
  const [method, iterations, salt = ''] = verifier.split(/[$:]/);
  if (method !== 'SCRAM-SHA-256' || Number(iterations) > MOST_ITERATIONS_CHECKED) return false;
  const salted = await promisify(pbkdf2)(
    normalise(password),
    Buffer.from(salt, 'base64'),
    Number(iterations),
    32,
    'sha256',
  );
  return verifier.endsWith(scramKeys(salted));
}

function scramKeys(saltedPassword: Buffer): string {
  const key = (name: string): Buffer => createHmac('sha256', saltedPassword).update(name).digest();
  return `${createHash('sha256').update(key('Client Key')).digest('base64')}:${key('Server Key').toString('base64')}`;
}

/** Postgres and libpq take a password as it is if SASLprep refuses it or leaves nothing of it. */
function normalise(password: string): string {
  try {
    return saslprep(password) || password;
  } catch {
    return password;
  }
}
