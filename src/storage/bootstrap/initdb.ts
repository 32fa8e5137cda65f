import { postgresEnvironment } from '../../postgres/environment.ts';
import type { Installation } from '../../postgres/installation.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import type { InitdbOptions } from '../../spec/schema/initdb-options.ts';
import { TEMPORARY_SUFFIX } from '../../system/files.ts';
import { runProgram } from '../../system/programs.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { emptyDirectory } from '../directory.ts';
import type { ReadyCluster } from './first-copy.ts';
import { moveUpFromStage } from './stage.ts';

const INITDB_TIMEOUT_MS = 600_000;
const PROVIDER_SINCE = { icu: 15, builtin: 17 };
const CHECKSUMS_BY_DEFAULT_SINCE = 18;
const STAGE = `initdb${TEMPORARY_SUFFIX}`;
const PASSWORD_FILE = `password${TEMPORARY_SUFFIX}`;

/** A new, empty cluster, marked as unfinished work of `origin`. */
export async function initdb(
  context: StorageContext,
  origin: 'local' | 'import',
  wishes: InitdbOptions,
  signal: AbortSignal,
): Promise<ReadyCluster> {
  const { dataDir, installation, metrics, options } = context;
  const program = installation.program('initdb');
  if (!program) throw new Error(`there is no initdb beside ${installation.postgres}`);
  const flags = await initdbFlags(wishes, installation);
  const admin = options.connstr?.get('user') ?? DEFAULT_ADMIN;
  return metrics.phase('initdb_ms', async () => {
    log.info({ pgdata: dataDir.path }, 'creating a new cluster');
    await emptyDirectory(dataDir, origin);
    await runInitdb(context, program, ['-U', admin, ...flags], signal);
    await moveUpFromStage(dataDir, STAGE);
    return { kind: 'cluster', admin };
  });
}

async function initdbFlags(wishes: InitdbOptions, installation: Installation): Promise<string[]> {
  const { encoding = 'UTF8', localeProvider = 'libc', dataChecksums = true, walSegmentSizeMb } = wishes;
  const plainLocale = /^(utf-?8|unicode)$/i.test(encoding) ? 'C.UTF-8' : 'C';
  const flags = [`--encoding=${encoding}`];
  if (localeProvider === 'libc') {
    flags.push(`--locale=${wishes.locale ?? plainLocale}`);
  } else {
    const version = await installation.majorVersion();
    if (version < PROVIDER_SINCE[localeProvider]) {
      throw new Error(
        `storage.initdb.locale_provider: ${localeProvider} needs Postgres ${PROVIDER_SINCE[localeProvider]} or later, and this is ${version}`,
      );
    }
    // The provider's locale need not be one that the operating system has.
    const locale = wishes.locale ?? (localeProvider === 'icu' ? 'und' : plainLocale);
    flags.push(
      `--locale=${plainLocale}`,
      `--locale-provider=${localeProvider}`,
      `--${localeProvider}-locale=${locale}`,
    );
  }
  if (dataChecksums) flags.push('--data-checksums');
  else if ((await installation.majorVersion()) >= CHECKSUMS_BY_DEFAULT_SINCE) flags.push('--no-data-checksums');
  if (walSegmentSizeMb !== undefined) flags.push(`--wal-segsize=${walSegmentSizeMb}`);
  return flags;
}

async function runInitdb(
  context: StorageContext,
  program: string,
  flags: string[],
  signal: AbortSignal,
): Promise<void> {
  const { dataDir, options } = context;
  const args = ['-D', dataDir.file(STAGE), ...flags];
  const password = options.connstr?.get('password');
  if (password !== undefined) {
    dataDir.write(PASSWORD_FILE, password);
    args.push(`--pwfile=${dataDir.file(PASSWORD_FILE)}`);
  }
  try {
    const launch = { program, args: [...args, '--auth=trust'], user: dataDir.owner, env: postgresEnvironment() };
    const { code, stderr } = await runProgram(launch, INITDB_TIMEOUT_MS, signal);
    if (code !== 0) throw new Error(`initdb failed: ${stderr.trim().replaceAll('\n', '; ') || 'it was killed'}`);
  } finally {
    dataDir.remove(PASSWORD_FILE);
  }
}
