import { readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import { type Setting, settingsOf } from '../../spec/conf-text.ts';

/** Defaults that fit a cluster that was made elsewhere. The spec may override them. */
export function inheritedDefaults(dataDir: DataDir): Setting[] {
  const { limits } = readControlFile(dataDir);
  // Postgres cannot start without room for the prepared transactions that it may have inherited.
  return settingsOf({ max_prepared_transactions: limits.max_prepared_transactions || undefined });
}
