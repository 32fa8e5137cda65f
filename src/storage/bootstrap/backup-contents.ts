import { CONTROL_FILE, readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import type { Spec } from '../../spec/spec.ts';
import { PermanentError } from '../../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../../system/files.ts';
import { walSourcesOf } from '../recovery/wal-sources.ts';

/** What belongs to the source's life and not to its data. */
const LEFT_OUT = new Set([
  'postgresql.conf',
  'postgresql.auto.conf',
  'standby.signal',
  'recovery.signal',
  'neon.signal',
  'zenith.signal',
  'postmaster.pid',
  'postmaster.opts',
  'backup_manifest',
  'log',
]);
/** An agent's own files. Above all its mark, which would say "kept" too early. */
const AGENTS_FILES = /^(compute_agent\.|pgsql_tmp)/;

export function isLeftOut(path: string): boolean {
  const [top = ''] = path.split('/', 1);
  return (
    LEFT_OUT.has(top) || AGENTS_FILES.test(top) || top.endsWith(TEMPORARY_SUFFIX) || path.startsWith('pg_replslot/')
  );
}

export function checkSameVersion(holder: string, theirs: number, ours: number): void {
  if (theirs === ours) return;
  throw new PermanentError(
    `${holder} is Postgres ${theirs}, but this is Postgres ${ours}, and a physical copy needs the same major version; ` +
      `give --pgbin for Postgres ${theirs}`,
  );
}

export function checkBackupVersion(dataDir: DataDir, majorVersion: number): void {
  checkSameVersion('the backup', dataDir.majorVersion() ?? majorVersion, majorVersion);
}

/** Throws unless Postgres can recover from the backup in the data directory. `walAdvice` says how to supply its WAL. */
export function checkBackup(dataDir: DataDir, spec: Spec, majorVersion: number, walAdvice: string): void {
  const missing = ['PG_VERSION', CONTROL_FILE].find((name) => !dataDir.has(name));
  if (missing) throw new PermanentError(`this is not a base backup: it has no ${missing} at its top`);
  checkBackupVersion(dataDir, majorVersion);

  const label = dataDir.read('backup_label');
  if (label === undefined && !readControlFile(dataDir).wasShutDown) {
    throw new PermanentError('this is a copy of a running server without backup_label; make it with pg_basebackup -Ft');
  }
  if (label?.includes('\nINCREMENTAL FROM')) {
    throw new PermanentError('this is an incremental backup; make a full one of it with pg_combinebackup');
  }
  const firstSegment = /^START WAL LOCATION: .*\(file (\w{24})\)/.exec(label ?? '')?.[1];
  if (firstSegment && walSourcesOf(spec).restoreCommand === undefined && !dataDir.has(`pg_wal/${firstSegment}`)) {
    throw new PermanentError(`the backup lacks its WAL (segment ${firstSegment}); ${walAdvice}`);
  }
}
