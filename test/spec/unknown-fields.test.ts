import { expect, test } from 'vitest';
import { formatProblem } from '../../src/spec/problems.ts';
import { findUnknownFields } from '../../src/spec/unknown-fields.ts';
import { local, problemsOf, RICH_SPEC } from './documents.ts';

test.each<[object, string, string]>([
  [local({}, { MODE: 'Replica' }), 'MODE', ' (did you mean "mode"?)'],
  [local({}, { suspendTimeoutSeconds: 1 }), 'suspendTimeoutSeconds', ' (did you mean "suspend_timeout_seconds"?)'],
  [{ spec: local({ nmae: 'x' }) }, 'cluster.nmae', ' (did you mean "name"?)'],
  [local({ roles: [{ name: 'a', in_role: [] }] }), 'cluster.roles[0].in_role', ' (did you mean "in_roles"?)'],
  [
    local({ roles: [{ name: 'a', password: 'x' }] }),
    'cluster.roles[0].password',
    ' (did you mean "encrypted_password"?)',
  ],
  [
    local({ settings: [{ name: 'a', value: 1, vartyp: 1 }] }),
    'cluster.settings[0].vartyp',
    ' (did you mean "vartype"?)',
  ],
  [
    { storage: { kind: 'postgres', connstring: 'host=h user=u', slots: 1 } },
    'storage.slots',
    ' (did you mean "slot"?)',
  ],
  [{ spec: null, compute_ctl_config: { jwk: {} } }, 'compute_ctl_config.jwk', ' (did you mean "jwks"?)'],
  [local({}, { roles: [] }), 'roles', ' (it belongs in "cluster")'],
  [local({ mode: 'Replica' }), 'cluster.mode', ' (it belongs at the top of the spec)'],
  [{ spec: local(), mode: 'Replica' }, 'mode', ' (it belongs at the top of the spec)'],
  [local({}, { constructor: 1 }), 'constructor', ''],
])('%j is valid, with a warning', (document, path, hint) => {
  expect(problemsOf(document)).toEqual([]);
  expect(findUnknownFields(document).map(formatProblem)).toEqual([`${path}: unknown field, ignored${hint}`]);
});

test('keys that are data, and what is passed on to local_proxy, are not unknown', () => {
  expect(findUnknownFields(RICH_SPEC)).toEqual([]);
  expect(findUnknownFields(local({ settings: { anything: 1 } }, { compute_ctl_config: {} }))).toEqual([]);
});
