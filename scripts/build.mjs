// Builds dist/: the programs (bundles, and the launchers that run them) and the library.
// With --quick it leaves out the type declarations.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { build } from 'esbuild';
import { deferredModules } from './deferred-modules.mjs';
import { licenceNotices } from './licence-notices.mjs';

const require = createRequire(import.meta.url);
const root = join(import.meta.dirname, '..');
const dist = join(root, 'dist');
const { dependencies, devDependencies } = JSON.parse(fs.readFileSync(join(root, 'package.json'), 'utf8'));

/** Needed before Postgres can be started, so they are in the agent's own bundle. */
const INLINED = ['commander', 'fastest-levenshtein', 'jsonc-parser', 'valibot'];
const scoped = (scope) => Object.keys(devDependencies).filter((name) => name.startsWith(`@${scope}/`));
/** Bundles that load when one of their libraries is first used. All others are installed beside the package. */
const BUNDLED_APART = {
  fastify: ['fastify'],
  jose: ['jose'],
  pg: ['pg'],
  pino: ['pino'],
  grpc: scoped('grpc'),
  opentelemetry: scoped('opentelemetry'),
};
const LIBRARIES = [...Object.keys(dependencies), ...INLINED, ...Object.values(BUNDLED_APART).flat()];
/** The files that have gone into a bundle. */
const bundledFiles = new Set();
/** Parts of those that the agent never uses. */
const UNUSED = ['@fastify/ajv-compiler', '@fastify/fast-json-stringify-compiler', 'light-my-request', 'pg-native'];

/** Every start loads these, and each name in them costs time. Their source maps keep logged stacks readable. */
const MINIFIED = ['agent', 'fastify', 'pg', 'pino'];

/** Cheaper forms of Node's globals, by bundle. */
const GLOBALS = {
  // Without a navigator, pg asks whether it is on Cloudflare in a way that loads all of fetch.
  pg: `const navigator = { userAgent: 'Node.js' };`,
  // The same clock, without the nine modules that the global loads.
  agent: `const performance = { now: () => process.uptime() * 1000, timeOrigin: Date.now() - process.uptime() * 1000 };`,
};

const common = {
  absWorkingDir: root,
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  write: false,
  logLevel: 'warning',
};

async function compile(options) {
  const { outputFiles, metafile } = await build({ ...common, ...options, metafile: true });
  for (const path of Object.keys(metafile.inputs)) bundledFiles.add(path);
  return { code: outputFiles.at(-1).text, map: options.sourcemap && outputFiles[0].text };
}

/** Leaves an unchanged file alone, and never shows half of one to an agent that is starting. */
function install(name, content, mode = 0o644) {
  const path = join(dist, name);
  if (fs.existsSync(path) && fs.readFileSync(path, 'utf8') === content) return;
  fs.writeFileSync(`${path}.${process.pid}`, content, { mode });
  fs.renameSync(`${path}.${process.pid}`, path);
}

/** Writes a function for the launcher to call, and gives its digest. */
async function buildBundle(name, entry, inlined) {
  const { code, map } = await compile({
    ...entry,
    format: 'cjs',
    external: [...LIBRARIES.filter((other) => !inlined.includes(other)), ...UNUSED],
    alias: { 'jsonc-parser': 'jsonc-parser/lib/esm/main.js' },
    plugins: [deferredModules],
    // Code in a vm.Script has no import(), and the ESM loader is slow to start anyway.
    supported: { 'dynamic-import': false },
    define: { 'import.meta.filename': 'bundlePath' },
    banner: { js: `(function (require, module, bundlePath) { 'use strict'; ${GLOBALS[name] ?? ''}` },
    footer: { js: '})' },
    minifyWhitespace: true,
    lineLimit: 200,
    ...(MINIFIED.includes(name) && {
      minifyIdentifiers: true,
      sourcemap: 'external',
      sourcesContent: false,
      outfile: `${name}.cjs`,
    }),
  });
  // Or else each `import * as fs` makes a copy of the module, a getter for each of its functions.
  const uncopied = code.replace(/[\w$]+\((require\("node:fs"\)),1\)/g, (copy, original) =>
    original.padEnd(copy.length),
  );
  // The launcher reads it as Latin-1, which is the fastest way.
  const ascii = uncopied.replace(/[\u0080-\uffff]/g, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`);
  install(`${name}.cjs`, ascii);
  if (map) install(`${name}.cjs.map`, map);
  return createHash('sha256').update(ascii).digest('hex').slice(0, 12);
}

async function buildLauncher(name, entry, digests) {
  const launcher = await compile({
    entryPoints: ['src/cli/launcher.ts'],
    format: 'cjs',
    define: {
      BUNDLES: JSON.stringify(digests),
      LIBRARIES: JSON.stringify(BUNDLED_APART),
      ENTRY: JSON.stringify(entry),
    },
    banner: { js: '#!/usr/bin/env node' },
  });
  install(name, launcher.code, 0o755);
}

async function buildPrograms() {
  const digests = {
    agent: await buildBundle('agent', { entryPoints: ['src/cli/main.ts'] }, INLINED),
    importer: await buildBundle('importer', { entryPoints: ['src/cli/fast-import/main.ts'] }, INLINED),
  };
  for (const [name, libraries] of Object.entries(BUNDLED_APART)) {
    const contents = libraries
      .map((library) => `module.exports['${library}'] = () => require('${library}');`)
      .join('\n');
    digests[name] = await buildBundle(name, { stdin: { contents, resolveDir: root } }, libraries);
  }
  install('THIRD-PARTY-NOTICES.txt', licenceNotices(root, bundledFiles));
  await buildLauncher('compute-agent.cjs', 'agent', digests);
  await buildLauncher('fast-import.cjs', 'importer', digests);
  install('page-service.proto', fs.readFileSync(join(root, 'src/storage/neon/page-service.proto'), 'utf8'));
  for (const name of fs.readdirSync(dist)) {
    const [bundle, digest] = name.split('.');
    if (name.includes('.cache') && digests[bundle] !== digest) fs.rmSync(join(dist, name), { force: true });
  }
}

async function buildLibrary() {
  const library = await compile({ entryPoints: ['src/index.ts'], format: 'esm', packages: 'external' });
  install('index.js', library.code);
  if (process.argv.includes('--quick')) return;
  const tsc = require.resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '-p', 'tsconfig.library.json'], { cwd: root, stdio: 'inherit' });
}

fs.mkdirSync(dist, { recursive: true });
await buildPrograms();
await buildLibrary();
