import { localSpec, scramVerifier } from '../test/support/specs.ts';

export const VERIFIER = scramVerifier('password');

export const MD5_DIGEST = `md5${'0123456789abcdef'.repeat(2)}`;

export const names = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, index) => `${prefix}_${index}`);

export function largeSpec(roles: number, databases: number, prefix = 'role', password = MD5_DIGEST) {
  return localSpec({
    roles: names(prefix, roles).map((name) => ({ name, encrypted_password: password })),
    databases: names('db', databases).map((name, index) => ({ name, owner: `${prefix}_${index}` })),
  });
}
