import { AgentError, UnreachableError } from '../../api/client.ts';
import { SpecError } from '../../spec/problems.ts';
import { codeOf, messageOf } from '../../system/errors.ts';
import { type Paint, paintFor, printable } from '../terminal/paint.ts';
import { CommandError, EXIT, type ExitCode } from './exit-codes.ts';

export interface OutputFlags {
  json?: boolean;
}

/** What a command found, for programs and for people. */
export interface Outcome {
  json: object;
  text: (paint: Paint) => string;
  /** For people, on standard error. */
  errors?: string[];
  warnings?: string[];
  exitCode?: ExitCode;
}

/** Runs a command, prints what came of it, and gives the exit code. */
export async function report(flags: OutputFlags, work: () => Promise<Outcome>): Promise<ExitCode> {
  const { json, text, errors = [], warnings = [], exitCode = EXIT.done } = await work().catch(failure);
  if (flags.json) {
    await print(process.stdout, [JSON.stringify(json, null, 2)]);
    return exitCode;
  }
  const paint = paintFor(process.stderr);
  await print(process.stderr, [
    ...errors.map((error) => `${paint('red', 'error:')} ${printable(error)}`),
    ...warnings.map((warning) => `${paint('yellow', 'warning:')} ${printable(warning)}`),
  ]);
  await print(process.stdout, [text(paintFor(process.stdout))].filter(Boolean));
  return exitCode;
}

export function failure(error: unknown): Outcome {
  const isTokenRefused = error instanceof AgentError && (error.status === 401 || error.status === 403);
  const message = messageOf(error) + (isTokenRefused ? '; give a token for this agent with --token-file' : '');
  const json = { error: message, ...(error instanceof AgentError && error.activity) };
  return { json, text: () => '', errors: [message], exitCode: exitCodeOf(error) };
}

export function exitCodeOf(error: unknown): ExitCode {
  if (error instanceof CommandError) return error.exitCode;
  if (error instanceof UnreachableError) return EXIT.noAgent;
  if (error instanceof AgentError && error.activity) return EXIT.no;
  if (error instanceof AgentError) return error.status === 400 || error.status === 413 ? EXIT.badInput : EXIT.failed;
  return error instanceof SpecError ? EXIT.badInput : EXIT.failed;
}

/** A reader that has seen enough, as `head` has, is no failure. */
async function print(stream: NodeJS.WriteStream, lines: string[]): Promise<void> {
  if (lines.length === 0) return;
  stream.on('error', (error: Error) => {
    if (codeOf(error) !== 'EPIPE') throw error;
  });
  await new Promise((resolve) => stream.write(`${lines.join('\n')}\n`, resolve));
}
