import { CONTROL_FILE, readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import { PermanentError } from '../../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../../system/files.ts';
import { MARK_FILE } from '../mark.ts';
import { PASSFILE } from '../recovery/standby-settings.ts';

/** What belongs to the source's life and not to its data. Above all its mark, which would say "kept" too early. */
const LEFT_OUT = new Set([
  MARK_FILE,
  PASSFILE,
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

export function isLeftOut(path: string): boolean {
  const [top = ''] = path.split('/', 1);
  return LEFT_OUT.has(top) || top.endsWith(TEMPORARY_SUFFIX) || path.startsWith('pg_replslot/');
}

export function tablespaceRefusal(holder: string, locations: string[]): Error {
  return new PermanentError(
    `${holder} has tablespaces (${locations.join(', ')}), which are not supported; ` +
      'move their contents to pg_default and drop them',
  );
}

export function checkSameVersion(holder: string, theirs: number, ours: number): void {
  if (theirs === ours) return;
  throw new PermanentError(
    `${holder} is Postgres ${theirs}, but this is Postgres ${ours}, and a physical copy needs the same major version; ` +
      `give --pgbin for Postgres ${theirs}`,
  );
}

/** A filter for unpacking an archive, which refuses it as soon as a file that tells against it is complete. */
export function screenArchive(dataDir: DataDir, majorVersion: number): (path: string) => boolean {
  let previous = '';
  return (path) => {
    if (previous === 'PG_VERSION' || previous === 'tablespace_map') checkSuitability(dataDir, majorVersion);
    if (/^pg_tblspc\/./.test(path)) throw tablespaceRefusal('the backup', [path]);
    previous = path;
    return isLeftOut(path);
  };
}

function checkSuitability(dataDir: DataDir, majorVersion: number): void {
  checkSameVersion('the backup', dataDir.majorVersion() ?? majorVersion, majorVersion);
  const locations = dataDir.read('tablespace_map')?.match(/(?<=^\d+ ).*/gm);
  if (locations) throw tablespaceRefusal('the backup', locations);
}

/** Throws unless Postgres can recover from what was unpacked. */
export function checkUnpackedArchive(dataDir: DataDir, majorVersion: number, canRestoreWal: boolean): void {
  const missing = ['PG_VERSION', CONTROL_FILE].find((name) => !dataDir.has(name));
  if (missing) throw new PermanentError(`this is not a base backup: it has no ${missing} at its top`);
  checkSuitability(dataDir, majorVersion);

  const label = dataDir.read('backup_label');
  if (label === undefined && !readControlFile(dataDir).wasShutDown) {
    throw new PermanentError('this is a copy of a running server without backup_label; make it with pg_basebackup -Ft');
  }
  if (label?.includes('\nINCREMENTAL FROM')) {
    throw new PermanentError('this is an incremental backup; make a full one of it with pg_combinebackup');
  }
  const firstSegment = /^START WAL LOCATION: .*\(file (\w{24})\)/.exec(label ?? '')?.[1];
  if (firstSegment && !canRestoreWal && !dataDir.has(`pg_wal/${firstSegment}`)) {
    throw new PermanentError(
      `the backup lacks its WAL (segment ${firstSegment}); ` +
        'name the directory that also holds pg_wal.tar, or give storage.restore_command',
    );
  }
}
