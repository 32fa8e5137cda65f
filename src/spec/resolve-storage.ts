import { settingValue } from './conf-text.ts';
import type { Connstring } from './connstring.ts';
import { NEON_FIELDS, NEON_SETTINGS, readNeonStorage } from './neon-storage.ts';
import type { Problem } from './problems.ts';
import { type PasswordReference, type References, UNREAD } from './references.ts';
import type { CheckedSpec } from './schema/document.ts';
import { resolveImport } from './schema/import-storage.ts';
import { resolveInitdbOptions } from './schema/initdb-options.ts';
import type { PhysicalCopySpec, StorageSpec } from './storage-spec.ts';

/** Neither kind of storage is an error, and so is both: a lost field must never produce an empty database. */
export function resolveStorage(
  spec: CheckedSpec,
  problems: Problem[],
  references: References = UNREAD,
): StorageSpec | undefined {
  const neonSign =
    NEON_FIELDS.find((field) => spec[field]) ??
    NEON_SETTINGS.find((name) => settingValue(spec.cluster?.settings ?? [], name)) ??
    (spec.safekeeper_connstrings?.length ? 'safekeeper_connstrings' : undefined);
  const { storage } = spec;
  if (!storage) {
    if (neonSign) return readNeonStorage(spec, problems);
    const choices = 'give "storage", such as {"kind": "local"}, or Neon\'s tenant_id, timeline_id and pageservers';
    problems.push({ path: 'storage', message: `the spec names no storage: ${choices}` });
    return undefined;
  }
  if (neonSign) {
    problems.push({
      path: 'storage',
      message: `the spec also names Neon storage (${neonSign}); give only one of them`,
    });
  }
  if ((storage.kind === 'local' || storage.kind === 'import') && spec.mode && spec.mode.kind !== 'primary') {
    problems.push({
      path: 'mode',
      message: `${storage.kind} storage has nothing to follow, so its mode must be Primary`,
    });
  }
  switch (storage.kind) {
    case 'local':
      return { kind: 'local', ...(storage.initdb && { initdb: resolveInitdbOptions(storage.initdb) }) };
    case 'import':
      return resolveImport(storage, sourceOf(storage, problems, references));
    case 'postgres':
      return {
        kind: 'postgres',
        source: sourceOf(storage, problems, references),
        slot: storage.slot ?? undefined,
        ...physicalCopy(storage),
      };
    case 'archive':
      return {
        kind: 'archive',
        url: storage.url,
        restoreCommand: storage.restore_command ?? undefined,
        ...physicalCopy(storage),
      };
    case 'command':
      return {
        kind: 'command',
        command: storage.command,
        restoreCommand: storage.restore_command ?? undefined,
        ...physicalCopy(storage),
      };
  }
}

/** The connstring, with the password that the spec keeps elsewhere. */
function sourceOf(
  storage: PasswordReference & { connstring: Connstring },
  problems: Problem[],
  references: References,
): Connstring {
  const { connstring } = storage;
  if (connstring.has('password') && (storage.password_file || storage.password_env)) {
    const field = storage.password_file ? 'password_file' : 'password_env';
    problems.push({ path: `storage.${field}`, message: 'the connstring has a password too; give only one of them' });
  }
  const password = references.password(storage, 'storage');
  return password === undefined ? connstring : new Map([...connstring, ['password', password]]);
}

type PhysicalCopyFields = Extract<CheckedSpec['storage'], { kind: 'postgres' | 'archive' | 'command' }>;

function physicalCopy(storage: PhysicalCopyFields): PhysicalCopySpec {
  return {
    ...(storage.recover_to && { recoverTo: storage.recover_to }),
    ...(storage.tablespace_mapping && { tablespaceMapping: storage.tablespace_mapping }),
  };
}

export function secretsOfStorage(storage: StorageSpec): (string | undefined)[] {
  return 'source' in storage ? [storage.source.get('password')] : [];
}
