// Builds dist/: the program (a bundle, and the launcher that runs it) and the library.
// With --quick it leaves out the type declarations.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { build } from 'esbuild';

const root = join(import.meta.dirname, '..');
const dist = join(root, 'dist');
const { dependencies } = JSON.parse(fs.readFileSync(join(root, 'package.json'), 'utf8'));

/** What a plain start needs. The rest stays in node_modules, and costs nothing until it is used. */
const BUNDLED = [
  'commander',
  'fastest-levenshtein',
  'fastify',
  'jose',
  'jsonc-parser',
  'pg',
  'pg-protocol',
  'pino',
  'valibot',
];
/** Parts of those that the agent never uses. */
const UNUSED = ['@fastify/ajv-compiler', '@fastify/fast-json-stringify-compiler', 'light-my-request', 'pg-native'];

const common = {
  absWorkingDir: root,
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  write: false,
  logLevel: 'warning',
};

async function compile(options) {
  const { outputFiles } = await build({ ...common, ...options });
  return outputFiles[0].text;
}

/** Leaves an unchanged file alone, and never shows half of one to an agent that is starting. */
function install(name, content, mode = 0o644) {
  const path = join(dist, name);
  if (fs.existsSync(path) && fs.readFileSync(path, 'utf8') === content) return;
  fs.writeFileSync(`${path}.${process.pid}`, content, { mode });
  fs.renameSync(`${path}.${process.pid}`, path);
}

async function buildProgram() {
  const bundle = await compile({
    entryPoints: ['src/cli/main.ts'],
    format: 'cjs',
    external: [...Object.keys(dependencies).filter((name) => !BUNDLED.includes(name)), ...UNUSED],
    alias: { 'jsonc-parser': 'jsonc-parser/lib/esm/main.js' },
    // Code in a vm.Script has no import(), and the ESM loader is slow to start anyway.
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': 'importMetaUrl' },
    // Without a navigator, pg asks whether it is on Cloudflare in a way that loads all of fetch.
    banner: { js: `(function (require, importMetaUrl) { 'use strict'; const navigator = { userAgent: 'Node.js' };` },
    footer: { js: '})' },
    minifyWhitespace: true,
    lineLimit: 200,
    legalComments: 'none',
  });
  // The launcher reads it as Latin-1, which is the fastest way.
  const ascii = bundle.replace(/[\u0080-\uffff]/g, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`);
  const digest = createHash('sha256').update(ascii).digest('hex').slice(0, 12);
  const launcher = await compile({
    entryPoints: ['src/cli/launcher.ts'],
    format: 'cjs',
    define: { 'import.meta.url': 'importMetaUrl', BUNDLE_DIGEST: JSON.stringify(digest) },
    banner: { js: `#!/usr/bin/env node\nconst importMetaUrl = require('node:url').pathToFileURL(__filename).href;` },
  });
  for (const name of fs.readdirSync(dist)) {
    if (name.includes('.cache') && !name.includes(digest)) fs.rmSync(join(dist, name), { force: true });
  }
  install('agent.cjs', ascii);
  install('compute-agent.cjs', launcher, 0o755);
  install('page-service.proto', fs.readFileSync(join(root, 'src/storage/neon/page-service.proto'), 'utf8'));
}

async function buildLibrary() {
  install('index.js', await compile({ entryPoints: ['src/index.ts'], format: 'esm', packages: 'external' }));
  if (process.argv.includes('--quick')) return;
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '-p', 'tsconfig.library.json'], { cwd: root, stdio: 'inherit' });
}

fs.mkdirSync(dist, { recursive: true });
await buildProgram();
await buildLibrary();
