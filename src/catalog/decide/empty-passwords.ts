import { settingValue } from '../../spec/conf-text.ts';
import { inParallel } from '../in-parallel.ts';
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

/** Below this the time saved is not worth a write to the catalog. */
const MANY_VERIFIERS = 50;
/** The size of Node's thread pool. */
const CHECKS_AT_ONCE = 4;

/**
 * Postgres hashes the empty password once for each SCRAM verifier, one after another, and that is nearly all the time of
 * creating many roles. Here the same check runs on every core. A library may hook in more checks, so with one it is not used.
 */
export async function checkNewVerifiers(draft: Draft, signal: AbortSignal): Promise<void> {
  const { spec, profile, roles } = draft;
  const mayHaveHook =
    profile.flavour === 'neon' ||
    profile.preloadedLibraries.length > 0 ||
    settingValue([...spec.baseSettings, ...spec.settings], 'session_preload_libraries');
  const verifiers = spec.roles
    .filter(({ name }) => !roles.has(name))
    .map(({ password }) => password ?? '')
    .filter((password) => password.startsWith('SCRAM-SHA-256$4096:'));
  if (mayHaveHook || verifiers.length < MANY_VERIFIERS) return;
  const { isVerifierOf } = await import('../../spec/verifiers.ts');
  await inParallel(verifiers, CHECKS_AT_ONCE, async (verifier) => {
    signal.throwIfAborted();
    if (!(await isVerifierOf(verifier, ''))) draft.checkedVerifiers.add(verifier);
  });
}
