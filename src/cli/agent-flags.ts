import { basename, dirname, extname, join, resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option, type OptionValues } from 'commander';
import type { AgentOptions } from '../spec/agent-options.ts';
import { type Connstring, isPort, parseConnstring } from '../spec/connstring.ts';
import { LIMITS } from '../spec/limits.ts';
import type { ReferenceAccess } from '../spec/reference-reader.ts';
import { shortDigest } from '../system/digest.ts';
import { stateDirectory } from '../system/directories.ts';
import { explain } from '../system/errors.ts';
import { LOG_LEVELS, type LogLevel } from '../telemetry/log.ts';
import { rememberSecret, withholdVariable } from '../telemetry/secrets.ts';

const DEFAULT_EXTERNAL_PORT = 3080;
const DEFAULT_INTERNAL_PORT = 3081;

export interface AgentFlags extends OptionValues {
  config?: string;
  specPath?: string;
  controlPlaneUri?: URL;
  computeId?: string;
  pgdata?: string;
  pgbin?: string;
  connstr?: string;
  runAs?: string;
  adopt?: boolean;
  autoSuspend?: boolean;
  privilegedRoleName: string;
  pgInitTimeout: number;
  stopTimeout: number;
  externalHttpPort?: number;
  httpPort?: number;
  internalHttpPort?: number;
  listen?: string;
  tokenFile?: string;
  linger: number;
  watch?: boolean;
  reconcileSchedule?: string;
  keepSpec?: boolean;
  allowSpecDir?: string[];
  allowSpecEnv?: string[];
  logLevel: LogLevel;
  logFormat: 'auto' | 'json' | 'pretty';
}

export function addAgentFlags(program: Command): void {
  const option = (flags: string, description: string): Option => new Option(flags, description);
  program
    .optionsGroup('Where the spec comes from:')
    .addOption(
      option('-c, --config <file>', 'a config file or a bare spec, in JSON or YAML').conflicts([
        'specPath',
        'controlPlaneUri',
      ]),
    )
    .addOption(option('-S, --spec-path <file>', 'the older name of --config').conflicts('controlPlaneUri'))
    .option('-p, --control-plane-uri <url>', 'pull the config from a control plane', httpUrl)
    .option('-i, --compute-id <id>', 'checked against tokens, and used to pull the config')
    .addOption(option('--watch', 'apply the config file whenever it changes').conflicts('controlPlaneUri'))
    .option('--reconcile-schedule <cron>', 'repair drift at these times, such as "*/5 * * * *"')
    .addOption(
      option(
        '--keep-spec',
        'start with the last spec from /configure or /promote, unless the config file was edited since',
      ).conflicts('controlPlaneUri'),
    )
    .option(
      '--allow-spec-dir <directory>',
      'specs from the API or a control plane may name files in it (repeatable)',
      oneMoreDirectory,
    )
    .option('--allow-spec-env <name>', 'and may name this variable in password_env (repeatable)', oneMoreVariable)

    .optionsGroup('Postgres:')
    .option('-D, --pgdata <directory>', 'the data directory (default: one for this config, in the state directory)')
    .addOption(
      option('-b, --pgbin <program>', 'the postgres program (default: installed, else embedded)').env('POSTGRES_PATH'),
    )
    .option('-C, --connstr <url>', 'the admin connection, such as postgresql://cloud_admin@localhost:5432/postgres')
    .option('--run-as <user>', "the user that root runs Postgres as (default: the data's owner, else postgres)")
    .option('--adopt', 'take over the stopped cluster in --pgdata, in place')
    .option('--auto-suspend', 'stop Postgres once it has been idle for suspend_timeout_seconds, until /resume')
    .option('--privileged-role-name <name>', 'the role that privileged roles join', roleName, 'neon_superuser')
    .option('--pg-init-timeout <seconds>', 'how long a start may show no progress', seconds(0.001), 60)
    .option(
      '--stop-timeout <seconds>',
      'how long a fast shutdown may take before it is made harsher',
      seconds(0.001),
      60,
    )
    .addOption(
      option('--lakebase-mode [boolean]', 'only false is supported').argParser(onlyFalse).preset('true').hideHelp(),
    )

    .optionsGroup('HTTP:')
    .option('--external-http-port <port>', `the API for control planes (default: ${DEFAULT_EXTERNAL_PORT})`, port)
    .addOption(
      option('--http-port <port>', 'the older name of --external-http-port')
        .argParser(port)
        .conflicts('externalHttpPort'),
    )
    .option(
      '--internal-http-port <port>',
      `the loopback API (default: ${DEFAULT_INTERNAL_PORT} on Neon storage, else off)`,
      port,
    )
    .option('--listen <address>', "the external API's address (default: loopback, or all of them given a JWKS)")
    .option('--token-file <file>', 'holds the bearer token; created if missing (default: in the runtime directory)')
    .option('--linger <seconds>', 'keep answering this long after a failed start or a fast /terminate', seconds(0), 30)

    .optionsGroup('Logging:')
    .addOption(option('--log-level <level>', 'the least that is logged').choices(LOG_LEVELS).default('info'))
    .addOption(
      option('--log-format <format>', 'auto is pretty on a terminal')
        .choices(['auto', 'json', 'pretty'])
        .default('auto'),
    );
}

export function agentOptions(flags: AgentFlags): AgentOptions {
  return {
    computeId: flags.computeId,
    connstr: flags.connstr === undefined ? undefined : readConnstr(flags.connstr),
    adoptsCluster: flags.adopt ?? false,
    autoSuspends: flags.autoSuspend ?? false,
    privilegedRole: flags.privilegedRoleName,
    internalHttpPort: flags.internalHttpPort ?? DEFAULT_INTERNAL_PORT,
    initTimeoutMs: flags.pgInitTimeout * 1000,
    stopTimeoutMs: flags.stopTimeout * 1000,
  };
}

/** Relative paths start beside the config file, so that a spec means the same from there and through the API. */
export function referenceAccess(flags: AgentFlags): ReferenceAccess {
  const { allowSpecDir: directories = [], allowSpecEnv: variables = [] } = flags;
  const path = configPath(flags);
  // Now, since Postgres may be running by the time that a spec names one.
  variables.forEach(withholdVariable);
  const base = path === undefined ? (directories[0] ?? resolve()) : dirname(resolve(path));
  return { base, allowed: { directories, variables } };
}

export function externalPort(flags: AgentFlags): number {
  return flags.externalHttpPort ?? flags.httpPort ?? DEFAULT_EXTERNAL_PORT;
}

export function configPath(flags: AgentFlags): string | undefined {
  return flags.config ?? flags.specPath;
}

/** Each config has a directory of its own, so that two never share one by accident. */
export function dataDirectory(flags: AgentFlags): string {
  if (flags.pgdata === '') throw new Error('--pgdata is empty');
  if (flags.pgdata !== undefined) return flags.pgdata;
  const path = configPath(flags);
  const name = path === undefined ? (flags.computeId ?? '') : basename(path, extname(path));
  const digest = shortDigest(path === undefined ? name : resolve(path)).slice(0, 8);
  return join(stateDirectory(), `${name.replace(/[^\w-]/g, '_')}-${digest}`);
}

/** Not left to commander, whose errors repeat the value and so its password. */
function readConnstr(text: string): Connstring {
  try {
    const connstr = parseConnstring(text);
    rememberSecret(connstr.get('password'));
    return connstr;
  } catch (error) {
    throw explain('--connstr', error);
  }
}

function oneMoreDirectory(text: string, earlier: string[] = []): string[] {
  if (text === '') throw new InvalidArgumentError('Give a directory.');
  return [...earlier, resolve(text)];
}

function oneMoreVariable(text: string, earlier: string[] = []): string[] {
  if (!/^[A-Za-z_]\w*$/.test(text)) throw new InvalidArgumentError('Give the name of one variable.');
  return [...earlier, text];
}

function port(text: string): number {
  if (!isPort(text)) throw new InvalidArgumentError('Give a number from 1 to 65535.');
  return Number(text);
}

function seconds(least: number): (text: string) => number {
  return (text) => {
    if (/^\d{1,6}(\.\d+)?$/.test(text) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(`Give a number of seconds${least > 0 ? ' above 0' : ''}, under a million.`);
  };
}

function httpUrl(text: string): URL {
  if (!/^https?:\/\//.test(text) || !URL.canParse(text)) throw new InvalidArgumentError('Give an http or https URL.');
  return new URL(text);
}

function roleName(text: string): string {
  if (/^[a-z_]+$/.test(text) && text.length <= LIMITS.nameBytes) return text;
  throw new InvalidArgumentError('Use only a to z and _, up to 63 of them.');
}

function onlyFalse(text: string): false {
  if (text !== 'false') throw new InvalidArgumentError('Lakebase mode is not supported.');
  return false;
}
