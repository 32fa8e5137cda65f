import type { Draft } from './draft.ts';

/**
 * Postgres stores no password when it is given the verifier of an empty one, which would look like drift for ever. In
 * the draft, such a role counts as having it.
 */
export async function noteEmptyPasswords(draft: Draft, signal: AbortSignal): Promise<void> {
  for (const [index, { name, password }] of draft.spec.roles.entries()) {
    const role = draft.roles.get(name);
    if (!password || role?.password !== null) continue;
    signal.throwIfAborted();
    const { isOfEmptyPassword } = await import('../../spec/verifiers.ts');
    if (!(await isOfEmptyPassword(password, name))) continue;
    draft.roles.set(name, { ...role, password });
    draft.warn(`cluster.roles[${index}].encrypted_password`, 'the password is empty, so Postgres stores none');
  }
}
