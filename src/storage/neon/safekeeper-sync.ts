import { postgresEnvironment } from '../../postgres/environment.ts';
import { type Lsn, LSN_PATTERN, parseLsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import { explain, messageOf } from '../../system/errors.ts';
import { runProgram } from '../../system/programs.ts';
import { retry } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';

const FIRST_RETRY_DELAY_MS = 100;
const LINES_LOGGED = 100;
const LINES_IN_A_REASON = 3;

export function tokenEnvironment({ authToken }: NeonStorageSpec): Record<string, string> {
  return authToken === undefined ? {} : { NEON_AUTH_TOKEN: authToken };
}

/**
 * Brings the safekeepers to one LSN and returns it. This wins an election among them, which evicts a live primary, so
 * only a primary may do it. The program finds them in the data directory's postgresql.conf.
 */
export async function syncSafekeepers(
  context: StorageContext,
  storage: NeonStorageSpec,
  { retries, timeoutMs }: { retries: number; timeoutMs: number },
  signal: AbortSignal,
): Promise<Lsn> {
  const onRetry = (error: unknown): void => log.warn(`could not sync the safekeepers yet: ${messageOf(error)}`);
  try {
    return await retry({ retries, firstDelayMs: FIRST_RETRY_DELAY_MS, onRetry }, signal, () =>
      syncOnce(context, storage, timeoutMs, signal),
    );
  } catch (error) {
    signal.throwIfAborted();
    throw explain('cannot sync the safekeepers (a majority must be up and accept the token)', error);
  }
}

async function syncOnce(
  { dataDir, installation }: StorageContext,
  storage: NeonStorageSpec,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<Lsn> {
  const launch = {
    program: installation.postgres,
    // This mode takes no -D. The working directory is how the next agent recognises one that was left behind.
    args: ['--sync-safekeepers'],
    env: postgresEnvironment({ PGDATA: dataDir.path, ...tokenEnvironment(storage) }),
    cwd: dataDir.path,
    user: dataDir.owner,
  };
  const { code, stdout, stderr } = await runProgram(launch, timeoutMs, signal);
  const lines = stderr.split('\n').filter(Boolean);
  for (const line of lines.slice(-LINES_LOGGED)) log.info({ source: 'sync-safekeepers' }, line);

  if (code === 0 && LSN_PATTERN.test(stdout.trim())) return parseLsn(stdout.trim());
  const outcome = code === 0 ? 'printed no LSN' : code === null ? 'was killed' : `exited with code ${code}`;
  const lastWords = lines.slice(-LINES_IN_A_REASON).map((line) => line.slice(0, 1000));
  throw new Error(`postgres --sync-safekeepers ${outcome}: ${lastWords.join('; ') || 'it logged nothing'}`);
}
