import { TEMPORARY_SUFFIX } from '../system/files.ts';
import { runProgram } from '../system/programs.ts';
import type { DataDir } from './data-dir.ts';
import { postgresEnvironment } from './environment.ts';
import type { Installation } from './installation.ts';
import { reasonIn, recordsIn } from './log-records.ts';
import type { Session } from './session.ts';

/** Beside the real file, so that a relative `include` means the same. */
const CANDIDATE = `candidate.conf${TEMPORARY_SUFFIX}`;
const CHECK_TIMEOUT_MS = 30_000;

/** Postgres's objections to a postgresql.conf. It loads no library, so it lets an extension's settings pass. */
export async function objectionsToText(
  { installation, dataDir }: { installation: Installation; dataDir: DataDir },
  text: string,
  signal: AbortSignal,
): Promise<string[]> {
  dataDir.write(CANDIDATE, text);
  try {
    const args = ['-C', 'port', '-D', dataDir.path, '-c', `config_file=${dataDir.file(CANDIDATE)}`];
    const launch = { program: installation.postgres, args, user: dataDir.owner, env: postgresEnvironment() };
    const { code, stderr } = await runProgram(launch, CHECK_TIMEOUT_MS, signal);
    if (code === null) throw new Error('the check of the settings was killed');
    return code === 0 ? [] : reasonsIn(stderr.replaceAll(` in file "${dataDir.file(CANDIDATE)}"`, ''));
  } finally {
    dataDir.remove(CANDIDATE);
  }
}

function reasonsIn(output: string): string[] {
  const reasons = recordsIn(output)
    .map((record) => reasonIn(record).replace(/^(LOG|FATAL): | line \d+$/g, ''))
    .filter((reason) => !/^configuration file .* contains errors|^skipping missing/.test(reason));
  return reasons.length > 0 ? reasons : ['Postgres rejects them and gives no reason'];
}

/** A setting that needs a restart also shows an error here, though nothing is wrong with it. */
const ERRORS_IN_FILES = `
  SELECT 'cluster.settings' AS path, format('invalid value for parameter "%s": "%s"', f.name, f.setting) AS message
  FROM pg_file_settings f JOIN pg_settings s ON lower(s.name) = lower(f.name)
  WHERE f.error IS NOT NULL AND s.context <> 'postmaster' AND f.sourcefile = current_setting('config_file')
  UNION ALL
  SELECT 'cluster.pg_hba', error FROM pg_hba_file_rules
  WHERE error IS NOT NULL AND error NOT LIKE '%cannot match because SSL is disabled'`;

/** The running server's objections to the files now on disk, before it is told to load them. */
export function objectionsToFiles(session: Session): Promise<{ path: string; message: string }[]> {
  return session.query(ERRORS_IN_FILES);
}

/** The names, in lower case, of the settings that only a restart can change. */
export async function restartOnlySettings(session: Session): Promise<Set<string>> {
  const rows = await session.query<{ name: string }>(
    `SELECT lower(name) AS name FROM pg_settings WHERE context = 'postmaster'`,
  );
  return new Set(rows.map(({ name }) => name));
}

/** Postgres leaves the flag up if a setting is added to a file and taken out again before the restart. */
const PENDING_RESTART = `
  SELECT name FROM pg_settings
  WHERE pending_restart
    AND (source = 'configuration file' OR lower(name) IN (SELECT lower(f.name) FROM pg_file_settings f))
  ORDER BY name`;

export async function settingsPendingRestart(session: Session): Promise<string[]> {
  return (await session.query<{ name: string }>(PENDING_RESTART)).map(({ name }) => name);
}
