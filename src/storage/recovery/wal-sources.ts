import { settingValue } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';

/** Where WAL beyond a backup's own comes from. */
export interface WalSources {
  restoreCommand: string | undefined;
  /** How the spec names that command, for messages. */
  restoreCommandField: string;
}

/** The storage's own command outranks the setting. */
export function walSourcesOf({ storage, baseSettings, settings }: Spec): WalSources {
  const restoreCommand = 'restoreCommand' in storage ? storage.restoreCommand : undefined;
  const setting = settingValue([...baseSettings, ...settings], 'restore_command');
  return {
    restoreCommand: [restoreCommand, setting].find(Boolean),
    restoreCommandField: !restoreCommand && setting ? 'the setting restore_command' : 'storage.restore_command',
  };
}
