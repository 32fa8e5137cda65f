// Runs the Dockerfile's steps without a container engine, each stage in a scratch directory, and then its entry point.
// This machine's Node, Postgres and tini stand in for the base image and for the step that installs packages.
import assert from 'node:assert/strict';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { basename, dirname, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const context = join(import.meta.dirname, '..');
const scratch = process.argv[2];
const read = (path) => fs.readFileSync(join(context, path), 'utf8');
const isRoot = process.getuid() === 0;
const IMAGE_PATHS = /\/(opt\/compute-agent|etc\/compute-agent|var\/lib\/postgresql|usr\/local\/bin|tmp\/warm-up)/g;

// Both are held at once, so that they differ.
const probes = [createServer(), createServer()];
await Promise.all(probes.map((probe) => once(probe.listen(0, '127.0.0.1'), 'listening')));
const [httpPort, pgPort] = probes.map((probe) => String(probe.address().port));
await Promise.all(probes.map((probe) => once(probe.close(), 'close')));

const ADDRESSES = { 3080: httpPort, 5432: pgPort, '"0.0.0.0"': '"127.0.0.1"', '"*"': '"127.0.0.1"' };
const onLoopback = (text) => text.replace(/3080|5432|"0\.0\.0\.0"|"\*"/g, (address) => ADDRESSES[address]);

const roots = new Map();
const image = {};
const inRoot = (text, root = image.root) => text.replace(IMAGE_PATHS, (path) => root + path);
const environment = () => ({ ...process.env, PATH: `${inRoot('/usr/local/bin')}:${process.env.PATH}` });

const INSTRUCTIONS = {
  FROM(text) {
    image.root = join(scratch, `stage-${roots.size}`);
    roots.set(text.split(' AS ')[1], image.root);
    fs.mkdirSync(inRoot('/usr/local/bin'), { recursive: true });
  },
  WORKDIR(path) {
    fs.mkdirSync((image.workdir = inRoot(path)), { recursive: true });
  },
  COPY(text) {
    const [, stage, paths] = /^(?:--from=(\S+) )?(.*)$/.exec(text);
    const [target, ...sources] = paths.split(' ').reverse();
    for (const source of sources) {
      assert(stage || read('.dockerignore').includes(`\n!${source}\n`), `.dockerignore leaves out ${source}`);
      const to = resolve(image.workdir, inRoot(target), target.endsWith('/') ? basename(source) : '');
      fs.mkdirSync(dirname(to), { recursive: true });
      if (source === 'deploy/spec.json') fs.writeFileSync(to, onLoopback(read(source)));
      else execFileSync('cp', ['-R', stage ? inRoot(source, roots.get(stage)) : join(context, source), to]);
    }
  },
  RUN(command) {
    if (command.includes('apt-get')) return console.log('(not run: it installs packages)');
    const runnable = isRoot ? command : command.replace('chown postgres:postgres', 'test -d');
    execFileSync('sh', ['-c', inRoot(runnable)], { cwd: image.workdir, env: environment(), stdio: 'inherit' });
  },
  USER(user) {
    const id = (flag) => Number(execFileSync('id', [flag, 'postgres']));
    assert.match(user, /^[1-9]/, 'the image must not run as root');
    image.user = isRoot ? { uid: id('-u'), gid: id('-g') } : {};
  },
  VOLUME: (path) => (image.volume = inRoot(path)),
  EXPOSE: () => undefined,
  HEALTHCHECK: (text) => (image.healthCheck = JSON.parse(text.split(' CMD ')[1])),
  ENTRYPOINT: (text) => (image.entryPoint = JSON.parse(text)),
  CMD: (text) => (image.command = JSON.parse(inRoot(text))),
};

const dockerfile = read('Dockerfile')
  .replace(/^#.*\n/gm, '')
  .replace(/\s*\\\n\s*/g, ' ');
for (const [line, instruction, text] of onLoopback(dockerfile).matchAll(/^(\w+) (.*)$/gm)) {
  console.log(`> ${line.slice(0, 110)}`);
  assert(instruction in INSTRUCTIONS, `${instruction} cannot be replayed`);
  INSTRUCTIONS[instruction](text);
}

// Outside a container tini is not process 1, so it has to ask for the orphans.
const env = { ...environment(), TINI_SUBREAPER: '1', COMPUTE_AGENT_RUNTIME_DIR: join(image.volume, 'run') };
const inContainer = { cwd: image.workdir, env, ...image.user };
const execute = ([program, ...args]) => spawnSync(program, args, { ...inContainer, encoding: 'utf8' });

assert.equal(execute(image.healthCheck).status, 1, 'the health check must fail without an agent');
const [init, ...args] = [...image.entryPoint, ...image.command];
const container = spawn(init, args, { ...inContainer, stdio: 'inherit' });
const exited = once(container, 'exit');
try {
  for (const giveUpAt = Date.now() + 120_000; execute(image.healthCheck).status !== 0; await sleep(200)) {
    assert(container.exitCode === null && Date.now() < giveUpAt, 'the health check never passed');
  }
  assert.match(execute(['compute_ctl', 'status']).stdout, /^State +running$/m);
  assert(fs.existsSync(join(image.volume, 'data/PG_VERSION')), 'the data must be on the volume');
} finally {
  container.kill('SIGTERM');
}
assert.deepEqual(await exited, [0, null], 'SIGTERM must end in an orderly stop');
