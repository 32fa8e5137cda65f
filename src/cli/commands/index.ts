import { type Command, InvalidArgumentError, Option } from 'commander';
import type { TerminateMode } from '../../api/operations.ts';
import type { AgentFlags } from './find-agent.ts';
import type { Outcome, OutputFlags } from './outcome.ts';
import type { PlanFlags } from './plan.ts';

const FILE = 'a config file or a bare spec, in JSON or YAML; - for standard input';
const AGENT_EXIT_CODES = '1 the agent refused or failed, 2 bad input, 3 no agent found';
const NOT_IDLE = ', 4 not idle';

/** Only declares: this runs at every start of the agent, so each command's code loads when it is called. */
export function addSubcommands(program: Command): void {
  program.hook('preSubcommand', refuseAgentFlags);

  command(program, 'validate', 'check a spec without an agent, and name every problem', '0 valid, 2 not valid')
    .argument('<file>', FILE)
    .option('--strict', 'count warnings, such as unknown fields, as problems')
    .action((file: string, flags: OutputFlags & { strict?: boolean }) =>
      run(flags, async () => (await import('./validate.ts')).validate(file, flags)),
    );

  agentCommand(program, 'plan', 'show what a spec would change, and change nothing', ', 4 changes (with --exit-code)')
    .argument('<file>', FILE)
    .option('--sql', 'show the statements too, with secrets masked')
    .option('--exit-code', 'exit with 4 if anything would change')
    .option('--check', 'the older name of --exit-code')
    .option('--adopt', 'without an agent: show what adopting the stopped cluster in --pgdata would change')
    .option('--pgbin <path>', 'with --adopt, the postgres program')
    .action((file: string, flags: PlanFlags) => run(flags, async () => (await import('./plan.ts')).plan(file, flags)));

  agentCommand(program, 'configure', 'apply a spec, and wait for the outcome')
    .argument('<file>', FILE)
    .action((file: string, flags: AgentFlags) =>
      run(flags, async () => (await import('./operations.ts')).configure(file, flags)),
    );

  agentCommand(program, 'spec', 'show the spec in force, with secrets masked').action((flags: AgentFlags) =>
    run(flags, async () => (await import('./spec.ts')).spec(flags)),
  );

  agentCommand(program, 'export', 'write a spec of the roles and databases that the cluster has').action(
    (flags: AgentFlags) => run(flags, async () => (await import('./spec.ts')).exportSpec(flags)),
  );
  agentCommand(program, 'status', 'show the state, why the compute is awake, and its last start', ', 4 not running')
    .option('--wait', 'first wait for the agent to appear, and for its start to end')
    .action((flags: AgentFlags & { wait?: boolean }) =>
      run(flags, async () => (await import('./status.ts')).status(flags)),
    );

  agentCommand(program, 'restart', 'restart Postgres in place, for settings that need it').action((flags: AgentFlags) =>
    run(flags, async () => (await import('./operations.ts')).restart(flags)),
  );

  agentCommand(program, 'promote', 'make a replica the primary')
    .argument('<file>', `the spec that it has as a primary: ${FILE}`)
    .option('--lsn <lsn>', 'replay must reach this first (default: all the WAL that has arrived)')
    .action((file: string, flags: AgentFlags & { lsn?: string }) =>
      run(flags, async () => (await import('./operations.ts')).promote(file, flags)),
    );

  agentCommand(program, 'suspend', 'stop Postgres if it is idle, and keep the agent', NOT_IDLE).action(
    (flags: AgentFlags) => run(flags, async () => (await import('./operations.ts')).suspend(flags)),
  );

  agentCommand(program, 'resume', 'start the Postgres of a suspended compute').action((flags: AgentFlags) =>
    run(flags, async () => (await import('./operations.ts')).resume(flags)),
  );

  agentCommand(program, 'terminate', 'stop Postgres cleanly, and then the agent', NOT_IDLE)
    .option('--if-idle', 'only if the compute is suspendable')
    .addOption(
      new Option('--mode <mode>', 'fast: the agent answers /status for --linger more; immediate: it exits at once')
        .choices(['fast', 'immediate'])
        .default('fast'),
    )
    .action((flags: AgentFlags & { mode: TerminateMode; ifIdle?: boolean }) =>
      run(flags, async () => (await import('./operations.ts')).terminate(flags)),
    );

  command(
    program,
    'hash-password',
    'make a verifier for encrypted_password, from a prompt or standard input',
    '0 done, 2 no usable password',
  )
    .option(
      '--iterations <count>',
      'rounds of hashing, paid at each login (default: 4096)',
      wholeNumberUpTo(10_000_000),
    )
    .action((flags: OutputFlags & { iterations?: number }) =>
      run(flags, async () => (await import('./hash-password.ts')).hashPassword(flags)),
    );
}

/** Otherwise `-D DIR terminate` would ignore the directory, and might stop another agent. */
function refuseAgentFlags(program: Command, subcommand: Command): void {
  const flag = program.options.find((option) => program.getOptionValueSource(option.attributeName()) === 'cli');
  if (flag)
    program.error(`error: ${flag.long ?? ''} comes before "${subcommand.name()}"; a command's flags go after it`);
}

function command(program: Command, name: string, description: string, exitCodes: string): Command {
  return program
    .command(name)
    .description(description)
    .option('--json', 'print the result, or {"error": …}, as JSON')
    .addHelpText('after', `\nExit codes: ${exitCodes}.`);
}

function agentCommand(program: Command, name: string, description: string, ownExitCodes = ''): Command {
  return command(program, name, description, `0 done, ${AGENT_EXIT_CODES}${ownExitCodes}`)
    .option('--url <url>', "the agent's external API (default: the agent that this user runs on this machine)")
    .option('--token-file <file>', "a file with the bearer token (default: a local agent's own)")
    .addOption(new Option('-D, --pgdata <directory>', 'pick a local agent by its data directory').conflicts('url'))
    .option('--timeout <seconds>', 'stop waiting (default: 10 for a read, else 3600)', wholeNumberUpTo(1_000_000));
}

function wholeNumberUpTo(most: number): (text: string) => number {
  return (text) => {
    if (/^[1-9]\d*$/.test(text) && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from 1 to ${most}.`);
  };
}

async function run(flags: OutputFlags, work: () => Promise<Outcome>): Promise<void> {
  const { report } = await import('./outcome.ts');
  process.exitCode = await report(flags, work);
}
