import { runProgram } from '../system/programs.ts';
import type { DataDir } from './data-dir.ts';
import { postgresEnvironment } from './environment.ts';
import type { Installation } from './installation.ts';

/** As long as a slow disk may take over a large cluster. */
const SYNC_TIMEOUT_MS = 3_600_000;

/** Resolves once every file of a stopped cluster is on the disk, those of its tablespaces too. */
export async function syncCluster(
  installation: Installation,
  dataDir: DataDir,
  signal: AbortSignal,
  environment: Record<string, string> = {},
): Promise<void> {
  const program = installation.program('initdb') ?? 'initdb';
  const launch = { program, args: ['-D', dataDir.path, '--sync-only'], user: dataDir.owner };
  const sync = await runProgram({ ...launch, env: postgresEnvironment(environment) }, SYNC_TIMEOUT_MS, signal);
  // initdb reports a file that it cannot open, and goes on.
  if (sync.code !== 0 || sync.stderr) throw new Error(`cannot sync ${dataDir.path}: ${sync.stderr.trim()}`);
}
