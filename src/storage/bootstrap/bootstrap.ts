import type { Spec } from '../../spec/spec.ts';
import type { StorageContext } from '../context.ts';
import type { FirstCopy } from './first-copy.ts';

/**
 * Fills the data directory from the source that the spec names, and loads only that one. A source checks what it can
 * before it writes, calls `emptyDirectory` before its first byte, and knows nothing of how the data will be run.
 */
export async function bootstrap(context: StorageContext, spec: Spec, signal: AbortSignal): Promise<FirstCopy> {
  const { storage, mode } = spec;
  switch (storage.kind) {
    case 'local':
      return (await import('./initdb.ts')).initdb(context, 'local', storage.initdb ?? {}, signal);
    case 'postgres':
      return (await import('./server/copy-server.ts')).copyServer(context, storage, mode, signal);
    case 'archive':
      return (await import('./archive/restore-archive.ts')).restoreArchive(context, spec, storage, signal);
    case 'command':
      return (await import('./command.ts')).restoreByCommand(context, spec, storage, signal);
    case 'import':
      return (await import('./import/import-databases.ts')).importDatabases(context, spec, storage, signal);
    case 'neon':
      throw new Error("a pageserver's base backup can be run only on Neon storage");
  }
}
