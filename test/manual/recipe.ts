import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, onTestFailed, onTestFinished } from 'vitest';
import { listProcesses, signalProcess, workingDirectoryOf } from '../../src/system/processes.ts';
import { freePort, postgresUser, scratchDirectory, testNode, testPostgres } from '../support/machine.ts';
import { postgresDirectory } from '../support/plain-postgres.ts';
import { waitUntil } from '../support/wait.ts';

export const ROOT = join(import.meta.dirname, '../..');
const PORTS_IN_GUIDES = ['15432', '15433', '3080', '3081', '3082'];

let installed: string | undefined;

/** A copy of the package that an ordinary user can read, wherever the checkout is. */
function install() {
  const home = scratchDirectory();
  const listed = execFileSync('npm', ['ls', '--omit=dev', '--all', '--parseable'], { cwd: ROOT, encoding: 'utf8' });
  const libraries = listed.split('\n').filter((path) => path.includes('node_modules') && !path.includes('@embedded'));
  for (const path of [join(ROOT, 'dist'), ...libraries])
    cpSync(path, join(home, relative(ROOT, path)), { recursive: true });
  mkdirSync(join(home, 'bin'));
  cpSync(testNode, join(home, 'bin/node'));
  // An agent that a guide leaves on its default port gets a free one.
  const program = `#!/bin/sh
    case "$*" in *--external-http-port*) ;; -*) set -- "$@" --external-http-port "$DEFAULT_PORT" ;; esac
    exec node ${home}/dist/compute-agent.cjs "$@"`;
  for (const name of ['compute-agent', 'compute_ctl']) writeFileSync(join(home, 'bin', name), program);
  execFileSync('chmod', ['-R', 'a+rX', home]);
  execFileSync('chmod', ['-R', 'a+x', join(home, 'bin')]);
  return home;
}

/**
 * Runs a guide's `sh` blocks as one script, as an ordinary user in an empty directory, with only its ports changed. The
 * lines of each `text` block must be in the output of the block before it, in order; "…" stands for anything.
 */
export async function followGuide(name: string, { files = {}, env = {} } = {}) {
  const ports = {};
  for (const port of PORTS_IN_GUIDES) ports[port] = await freePort();
  const withFreePorts = (text: string) =>
    text.replace(new RegExp(`\\b(${PORTS_IN_GUIDES.join('|')})\\b`, 'g'), (port) => ports[port]);
  const guide = withFreePorts(readFileSync(join(ROOT, 'docs/guides', name), 'utf8'));
  const steps = [...guide.matchAll(/^```sh\n([^]*?)^```\n(?:\n```text\n([^]*?)\n```)?/gm)];
  expect(steps.length, 'commands in the guide').toBeGreaterThan(0);

  const [directory, home] = [postgresDirectory(), postgresDirectory()];
  for (const [file, text] of Object.entries<string>(files))
    writeFileSync(join(directory, file), withFreePorts(text), { mode: 0o644 });
  const script = `exec 2>&1\n${steps.map(([, commands]) => commands).join('echo END OF STEP\n')}wait`;
  const shell = spawn('bash', ['-e', '-c', script], {
    cwd: directory,
    uid: postgresUser?.uid,
    gid: postgresUser?.gid,
    stdio: ['ignore', 'pipe', 'inherit'],
    env: {
      PATH: [join((installed ??= install()), 'bin'), dirname(testPostgres.program('psql')), '/usr/bin', '/bin'].join(
        ':',
      ),
      HOME: home,
      COMPUTE_AGENT_RUNTIME_DIR: join(home, 'run'),
      DEFAULT_PORT: ports['3080'],
      ...env,
    },
  });
  let output = '';
  shell.stdout.setEncoding('utf8').on('data', (text) => (output += text));
  onTestFailed(() => console.log(output));
  onTestFinished(() => clearAway(directory));

  const [code] = await once(shell, 'exit');
  expect(code, "the guide's exit code").toBe(0);
  await waitUntil('all output is read', () => shell.stdout.readableEnded);
  const outputs = output.split('END OF STEP\n');
  steps.forEach(([, , shown], index) => shown && expect(outputs[index]).toMatch(patternOf(shown)));
}

function patternOf(shown: string) {
  const escaped = shown
    .replace(/[.*+?^${}()|[\]\\]/g, '\\$&')
    .replaceAll('…', '.*')
    .replace(/ +/g, ' +');
  return new RegExp(
    escaped
      .split('\n')
      .map((line) => `^ *${line}$`)
      .join('[^]*'),
    'm',
  );
}

/** Whatever a guide that failed has left running is at work in its directory. */
async function clearAway(directory: string) {
  const left = () => listProcesses().filter(({ pid }) => `${workingDirectoryOf(pid)}/`.startsWith(`${directory}/`));
  for (const { pid } of left()) signalProcess(pid, 'SIGQUIT');
  await waitUntil("the guide's processes have ended", () => left().length === 0);
  rmSync(directory, { recursive: true, force: true });
}

/** What the guide to replacing compute_ctl asks its reader to bring. */
export function neonEndpoint(spec: object, pgbin: string) {
  return { files: { 'config.json': JSON.stringify({ spec, compute_ctl_config: {} }) }, env: { NEON_POSTGRES: pgbin } };
}
