import { scramVerifier } from '../../spec/verifiers.ts';
import { readBody } from '../../system/http-request.ts';
import { askSecrets } from '../terminal/secret-prompt.ts';
import { CommandError, EXIT } from './exit-codes.ts';
import type { Outcome } from './outcome.ts';

const MOST_PASSWORD_BYTES = 1024;

export async function hashPassword({ iterations }: { iterations?: number }): Promise<Outcome> {
  const password = process.stdin.isTTY ? await askTwice() : await readStandardInput();
  if (password === '') refuse('the password is empty');
  if (/[\r\n\0]/.test(password)) refuse('the password must be one line, without a NUL character');
  const verifier = scramVerifier(password, iterations);
  return { json: { encrypted_password: verifier }, text: () => verifier };
}

async function askTwice(): Promise<string> {
  const [first, second] = await askSecrets(['Password: ', 'Again: ']);
  if (first === undefined || second === undefined) refuse('no password was given');
  if (first !== second) refuse('the two passwords differ');
  return first;
}

/** The end of the line is not part of the password, and neither is a byte-order mark. Spaces are. */
async function readStandardInput(): Promise<string> {
  try {
    const bytes = await readBody(process.stdin, MOST_PASSWORD_BYTES);
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes).replace(/\r?\n$/, '');
  } catch {
    return refuse(`the password must be UTF-8 text of at most ${MOST_PASSWORD_BYTES} bytes`);
  }
}

function refuse(message: string): never {
  throw new CommandError(EXIT.badInput, message);
}
