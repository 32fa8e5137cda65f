import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { available } from '../support/available.ts';
import { PROGRAM, scratchDirectory, testNode } from '../support/machine.ts';
import { findProgram } from '../../src/system/programs.ts';

type Environment = Record<string, string | undefined>;

const directory = scratchDirectory();
/** No agent of the machine's is to be found from here. */
const ISOLATED = { COMPUTE_AGENT_RUNTIME_DIR: join(directory, 'none'), NO_COLOR: undefined, TERM: 'xterm' };
let files = 0;

export function savedFile(content: object | string): string {
  const path = join(directory, `${++files}.json`);
  writeFileSync(path, typeof content === 'string' ? content : JSON.stringify(content));
  return path;
}

function start(program: string, args: string[], env: Environment) {
  const child = spawn(program, args, { env: { ...process.env, ...ISOLATED, ...env } });
  const seen = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (seen.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (seen.stderr += text));
  // A command need not read its input.
  child.stdin.on('error', () => undefined);
  return { child, seen, ended: once(child, 'close').then(([code]) => ({ code, ...seen })) };
}

export function runCommand(args: string[], { env = {} as Environment, input = '' as string | Buffer } = {}) {
  const { child, ended } = start(testNode, [PROGRAM, ...args], env);
  child.stdin.end(input);
  return ended;
}

/** What a subcommand needs in order to find this agent and no other. */
export function beside(agent: { env: Environment }) {
  return { env: { COMPUTE_AGENT_RUNTIME_DIR: agent.env.COMPUTE_AGENT_RUNTIME_DIR } };
}

export const hasTerminal = () => available('script, from util-linux', findProgram('script'));

/** Runs the program on a pseudo-terminal, whose screen is `seen.stdout`. */
export function runOnTerminal(args: string[], env: Environment = {}) {
  const command = [testNode, PROGRAM, ...args].map((word) => `'${word.replaceAll("'", `'\\''`)}'`).join(' ');
  return start('script', ['--quiet', '--return', '--command', `exec ${command}`, '/dev/null'], {
    SHELL: '/bin/sh',
    ...env,
  });
}
