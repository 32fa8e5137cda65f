import type { RoleSpec } from '../../spec/catalog-spec.ts';
import type { Spec } from '../../spec/spec.ts';
import type { Role } from '../read/roles.ts';

/** Each check takes milliseconds, and a control plane sends the same spec again and again. */
const verified = new Map<string, string>();

/** Gives each role with a plaintext password a verifier: the one that it has if that fits, so that nothing changes. */
export async function withVerifiers(spec: Spec, existing: Role[]): Promise<Spec> {
  if (spec.roles.every(({ plainPassword }) => plainPassword === undefined)) return spec;
  const { isVerifierOf, scramVerifier } = await import('../../spec/verifiers.ts');
  const stored = new Map(existing.map(({ name, password }) => [name, password]));
  const roles: RoleSpec[] = [];
  for (const role of spec.roles) {
    const { name, plainPassword } = role;
    if (plainPassword === undefined) {
      roles.push(role);
      continue;
    }
    const held = stored.get(name) ?? '';
    const fits = verified.get(name) === held + plainPassword || (await isVerifierOf(held, plainPassword));
    const password = fits ? held : scramVerifier(plainPassword);
    verified.set(name, password + plainPassword);
    roles.push({ ...role, password });
  }
  return { ...spec, roles };
}
