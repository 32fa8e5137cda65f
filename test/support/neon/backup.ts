import { execFile, execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { gunzipSync } from 'node:zlib';
import { postgresEnvironment } from '../../../src/postgres/environment.ts';
import { formatLsn } from '../../../src/spec/lsn.ts';
import { shortDigest } from '../../../src/system/digest.ts';
import { runProgram } from '../../../src/system/programs.ts';
import { postgresUser, testPostgres, testRoot } from '../machine.ts';

const CHECKPOINT_OFFSET_IN_PG_CONTROL = 32;
const TIMEOUT_MS = 300_000;
export const STRAY_FILE = 'from-a-failed-attempt';

/** A real, cleanly stopped cluster as a .tar.gz. Unlike Neon's, it holds the tables too. */
export interface Backup {
  path: string;
  bytes: Buffer;
  /** Of its last checkpoint. */
  lsn: string;
}

export interface BackupRecipe {
  /** The dressed build's `postgres`, which knows the `neon` extension. */
  pgbin: string;
  /** One-line statements, run in the database `postgres`. */
  seed: string[];
}

/** Puts the backup in `directory`. Making one takes seconds, so it is shared by a run's test processes. */
export async function provideBackup(directory: string, recipe: BackupRecipe): Promise<Backup> {
  const cached = join(testRoot, `neon-backup-${shortDigest(JSON.stringify([testPostgres.postgres, recipe.seed]))}`);
  if (!fs.existsSync(cached)) await makeBackup(cached, recipe);
  const path = join(directory, 'backup.tar.gz');
  fs.copyFileSync(join(cached, 'backup.tar.gz'), path);
  fs.chmodSync(path, 0o644);
  return { path, bytes: fs.readFileSync(path), lsn: fs.readFileSync(join(cached, 'lsn'), 'utf8') };
}

async function makeBackup(destination: string, { pgbin, seed }: BackupRecipe): Promise<void> {
  const user = postgresUser;
  const stage = fs.mkdtempSync(`${destination}.`);
  const data = join(stage, 'data');
  const run = async (program: string, ...args: string[]) => {
    const { code, stderr } = await runProgram({ program, args, user, env: postgresEnvironment() }, TIMEOUT_MS);
    if (code !== 0) throw new Error(`could not make the stand-in backup: ${stderr}`);
  };
  try {
    if (user) fs.chownSync(stage, user.uid, user.gid);
    const initdb = join(dirname(pgbin), 'initdb');
    await run(initdb, '-D', data, '-U', 'cloud_admin', '--auth=trust', '-E', 'UTF8', '--locale=C.UTF-8', '--no-sync');
    const single = 'printf "%s\\n" "$2" | "$0" --single -F -c exit_on_error=on -D "$1" postgres';
    if (seed.length > 0) await run('/bin/sh', '-c', single, pgbin, data, seed.join('\n'));

    const lsn = formatLsn(
      fs.readFileSync(join(data, 'global/pg_control')).readBigUInt64LE(CHECKPOINT_OFFSET_IN_PG_CONTROL),
    );
    // As from an older pageserver: no postgresql.conf, and the signal file under its first name only.
    fs.rmSync(join(data, 'postgresql.conf'));
    fs.writeFileSync(join(data, 'zenith.signal'), 'PREV LSN: none');
    fs.writeFileSync(join(stage, 'lsn'), lsn);
    await promisify(execFile)('tar', [
      '-czf',
      join(stage, 'backup.tar.gz'),
      '-C',
      data,
      ...fs.readdirSync(data).sort(),
    ]);
    fs.rmSync(data, { recursive: true });
    fs.renameSync(stage, destination);
  } catch (error) {
    fs.rmSync(stage, { recursive: true, force: true });
    // Another test process may have finished first.
    if (!fs.existsSync(destination)) throw error;
  }
}

/** The backup as a plain tar, with a file that shows whether a failed attempt was cleared away. */
export function withStrayFile(backup: Backup): Buffer {
  const directory = fs.mkdtempSync(join(dirname(backup.path), 'stray-'));
  fs.writeFileSync(join(directory, STRAY_FILE), '');
  const header = execFileSync('tar', ['-cf', '-', '--format=ustar', '-C', directory, STRAY_FILE]).subarray(0, 512);
  return Buffer.concat([header, gunzipSync(backup.bytes)]);
}
