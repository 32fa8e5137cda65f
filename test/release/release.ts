import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';

/** The latest release. What it offered must stay, and what it stored must open. */
export const RELEASE = '2c7d208';
export const CHECKOUT = join(import.meta.dirname, '../..');

const isInHistory = spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: CHECKOUT }).status === 0;

/** For `describe.runIf`. */
export function releaseIsAtHand(what: string): boolean {
  if (!isInHistory) {
    const cure = 'as in a shallow clone; `git fetch --unshallow` brings it';
    process.stderr.write(`Left out: ${what}, because commit ${RELEASE} is not in this history, ${cure}.\n`);
  }
  return isInHistory;
}

/** Builds the release with the dependencies of its own lock file, once for each machine. Gives its directory. */
export function installRelease(): string {
  const cache = `/tmp/compute-agent-releases-${process.getuid()}`;
  const root = join(cache, RELEASE);
  if (existsSync(root)) return root;
  mkdirSync(cache, { recursive: true });
  const unfinished = mkdtempSync(`${root}-`);
  const run = (program: string, ...args: string[]) => execFileSync(program, args, { cwd: unfinished });
  try {
    run('git', '-C', CHECKOUT, 'archive', '--output', join(unfinished, 'source.tar'), RELEASE);
    run('tar', '-xf', 'source.tar');
    run('npm', 'ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund');
    run(process.execPath, 'scripts/build.mjs');
    renameSync(unfinished, root);
  } catch (error) {
    rmSync(unfinished, { recursive: true, force: true });
    // Another test file may have finished the same work first.
    if (!existsSync(root)) throw error;
  }
  return root;
}

export const programIn = (root: string) => join(root, 'dist/compute-agent.cjs');
