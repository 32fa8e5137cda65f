import { localSpec, scramVerifier } from '../test/support/specs.ts';

export const VERIFIER = scramVerifier('password');

export const names = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, index) => `${prefix}_${index}`);

export function largeSpec(roles: number, databases: number, prefix = 'role') {
  return localSpec({
    roles: names(prefix, roles).map((name) => ({ name, encrypted_password: VERIFIER })),
    databases: names('db', databases).map((name, index) => ({ name, owner: `${prefix}_${index}` })),
  });
}
