import { settingValue } from '../../spec/conf-text.ts';
import type { Connstring } from '../../spec/connstring.ts';
import type { Spec } from '../../spec/spec.ts';

/** Where WAL beyond a backup's own comes from. */
export interface WalSources {
  restoreCommand: string | undefined;
  /** How the spec names that command, for messages. */
  restoreCommandField: string;
  /** The server that a standby streams from. */
  stream: Connstring | undefined;
  slot: string | undefined;
}

/** Any kind of storage may have a `restoreCommand`, which outranks the setting, or a `source` with its `slot`. */
export function walSourcesOf({ storage, baseSettings, settings }: Spec): WalSources {
  const { restoreCommand, source, slot } = storage as { restoreCommand?: string; source?: Connstring; slot?: string };
  const setting = settingValue([...baseSettings, ...settings], 'restore_command');
  return {
    restoreCommand: [restoreCommand, setting].find(Boolean),
    restoreCommandField: !restoreCommand && setting ? 'the setting restore_command' : 'storage.restore_command',
    stream: source,
    slot,
  };
}
