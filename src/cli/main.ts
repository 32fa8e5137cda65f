import { Command, CommanderError, type Option } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { didYouMean, shown } from '../spec/problems.ts';
import { messageOf } from '../system/errors.ts';
import { maskSecrets } from '../telemetry/secrets.ts';
import { addAgentFlags, type AgentFlags } from './agent-flags.ts';
import { addSubcommands } from './commands/index.ts';
import { addCompanionFlags } from './companion-flags.ts';
import { runAgent } from './run-agent.ts';
import { UsageError } from './setup.ts';

const BAD_INPUT = 2;

const program = new Command('compute-agent')
  .description('Owns the life of one Postgres server. With no command, runs the agent.')
  .version(manifest.version)
  .enablePositionalOptions()
  .configureOutput({ outputError: (text, write) => write(maskSecrets(text)) })
  .exitOverride();
addAgentFlags(program);
addCompanionFlags(program);
if (!areAllAgentFlags(process.argv.slice(2))) addSubcommands(program);
// After the subcommands, which would inherit it.
program.allowExcessArguments().helpCommand(true);

program.action(async (flags: AgentFlags) => {
  const [word] = program.args;
  if (word !== undefined) throw unknownCommand(word);
  process.exit(await runAgent(flags));
});

/** Then no subcommand is run, listed or suggested, and the start need not wait for them to be declared. */
function areAllAgentFlags(args: string[]): boolean {
  const optionNamed = (arg = ''): Option | undefined =>
    program.options.find(({ short, long }) => arg === short || arg === long);
  return args.every((arg, at) => optionNamed(arg.split('=')[0]) ?? optionNamed(args[at - 1])?.required);
}

function unknownCommand(word: string): UsageError {
  const commands = program.commands.map((command) => command.name());
  return new UsageError(`unknown command ${shown(word)}${didYouMean(word, commands)}; see --help`);
}

program.parseAsync().catch((error: unknown) => {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : BAD_INPUT;
    return;
  }
  const code = error instanceof UsageError ? BAD_INPUT : 1;
  process.stderr.write(`error: ${maskSecrets(messageOf(error))}\n`, () => process.exit(code));
});
