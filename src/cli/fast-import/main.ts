// fast_import: Neon's program of that name, with its flags, its spec and its status files.
import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import { Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import manifest from '../../../package.json' with { type: 'json' };
import { messageOf } from '../../system/errors.ts';
import { flushLog, log, startLogging } from '../../telemetry/log.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import { parseS3Prefix } from './bucket.ts';
import { type ConnstringFlags, dumpRestore, importToPgdata } from './commands.ts';
import { type CommonFlags, runJob, type Work } from './job.ts';
import type { ServerFlags } from './local-server.ts';

const BAD_INPUT = 2;
const SOURCE_FLAG = ['--source-connection-string <connstring>', 'the database to read, if there is no spec'] as const;

function wholeNumberUpTo(most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from 1 to ${most}.`);
  };
}

function directory(flag: string, description: string, variable: string): Option {
  return new Option(`${flag} <directory>`, description)
    .env(variable)
    .argParser((path) => resolve(path))
    .makeOptionMandatory();
}

const program = new Command('fast_import')
  .description('Copies one Postgres database with pg_dump and pg_restore.')
  .version(manifest.version)
  .configureOutput({ outputError: (text, write) => write(maskSecrets(text)) })
  .exitOverride()
  .addOption(directory('--working-directory', 'an empty or new directory for the dump', 'NEON_IMPORTER_WORKDIR'))
  .addOption(directory('--pg-bin-dir', "Postgres's programs", 'NEON_IMPORTER_PG_BIN_DIR'))
  .addOption(directory('--pg-lib-dir', 'their LD_LIBRARY_PATH', 'NEON_IMPORTER_PG_LIB_DIR'))
  .addOption(
    new Option('--s3-prefix <url>', 's3://bucket/prefix, which has spec.json and gets the results')
      .env('NEON_IMPORTER_S3_PREFIX')
      .argParser(parseS3Prefix),
  );

program
  .command('pgdata')
  .description('Restores into a new cluster, and uploads its data directory for the pageservers to import.')
  .option(...SOURCE_FLAG)
  .option('-i, --interactive', 'after the restore, keep Postgres running on localhost until Ctrl-C')
  .option('--pg-port <port>', "Postgres's port", wholeNumberUpTo(65535), 5432)
  .addOption(
    new Option('--num-cpus <count>', 'how many workers may build an index')
      .env('NEON_IMPORTER_NUM_CPUS')
      .argParser(wholeNumberUpTo(1024))
      .default(availableParallelism(), 'all processors'),
  )
  .addOption(
    new Option('--memory-mb <megabytes>', 'how much memory Postgres may use')
      .env('NEON_IMPORTER_MEMORY_MB')
      .argParser(wholeNumberUpTo(2 ** 31))
      .default(256),
  )
  .action((flags: ConnstringFlags & ServerFlags) => run('pgdata', (job) => importToPgdata(job, flags)));

program
  .command('dump-restore')
  .description('Restores into a database that exists.')
  .option(...SOURCE_FLAG)
  .option('--destination-connection-string <connstring>', 'the database to fill, if there is no spec')
  .action((flags: ConnstringFlags) => run('dump-restore', (job) => dumpRestore(job, flags)));

async function run(command: string, work: Work): Promise<void> {
  startLogging('info');
  let code = 0;
  try {
    await runJob(command, program.opts<CommonFlags>(), work);
  } catch (error) {
    log.error(messageOf(error));
    code = 1;
  }
  await flushLog();
  process.exit(code);
}

program.parseAsync().catch((error: unknown) => {
  if (!(error instanceof CommanderError)) throw error;
  process.exitCode = error.exitCode === 0 ? 0 : BAD_INPUT;
});
