import { join } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort, scratchDirectory, testPostgres } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';
import { hasTerminal, runOnTerminal, savedFile } from './run-command.ts';

describe.runIf(hasTerminal())('on a terminal', () => {
  test('there is colour, unless NO_COLOR is set', async () => {
    const args = ['validate', savedFile(localSpec())];
    expect((await runOnTerminal(args).ended).stdout).toContain('is \x1b[32mvalid\x1b[39m');
    expect((await runOnTerminal(args, { NO_COLOR: '1' }).ended).stdout).toContain('is valid: ');
  });

  test.each([
    ['the same twice', 'hunter2\r', 0, /^SCRAM-SHA-256\$4096:/m],
    ['a slip', 'hunter3\r', 2, /the two passwords differ/],
    ['Ctrl-C', '\x03', 2, /no password was given/],
  ])('hash-password shows nothing of what is typed: %s', async (_, again, code, screen) => {
    const { child, seen, ended } = runOnTerminal(['hash-password']);
    await expect.poll(() => seen.stdout).toContain('Password: ');
    child.stdin.write('hunter2\r');
    await expect.poll(() => seen.stdout).toContain('Again: ');
    child.stdin.write(again);
    expect(await ended).toMatchObject({ code, stdout: expect.stringMatching(screen) });
    expect(seen.stdout).not.toContain('hunter');
  });

  test('the agent logs readable lines and commands to paste, and Ctrl-C stops it', async () => {
    const directory = scratchDirectory();
    const config = savedFile(localSpec({ settings: { port: await freePort() } }));
    const flags = ['-c', config, '-D', join(directory, 'data'), '-b', testPostgres.postgres];
    const env = { COMPUTE_AGENT_RUNTIME_DIR: join(directory, 'run') };
    const { child, seen, ended } = runOnTerminal([...flags, '--http-port', `${await freePort()}`], env);
    onTestFinished(() => void child.kill());
    const screen = () => stripVTControlCharacters(seen.stdout).replaceAll('\r', '');
    await expect.poll(screen).toMatch(/^psql 'postgresql:\S+'\ncurl .*\/status\n/m);
    child.stdin.write('\x03');

    expect((await ended).code).toBe(0);
    expect(screen()).toMatch(
      /^\d\d:\d\d:\d\d\.\d{3} info +postgres: \[\d+\] database system is ready to accept connections$/m,
    );
    expect(screen()).not.toContain('{"level"');
  });
});
