import { join, relative } from 'node:path';

/** What would load at once, and the agent uses late, seldom or never, by the file that asks for it. */
const DEFERRED = {
  'src/telemetry/log.ts': ['pino'],
  'fastify/lib/server.js': ['node:https', 'node:http2'],
  'fastify/lib/plugin-utils.js': ['semver', 'node:assert'],
  'fastify/lib/request.js': ['@fastify/proxy-addr'],
  'fastify/lib/error-handler.js': ['./error-serializer'],
  'find-my-way/index.js': ['node:assert'],
  'find-my-way/lib/constrainer.js': ['node:assert'],
  'find-my-way/lib/strategies/accept-host.js': ['node:assert'],
  'find-my-way/lib/strategies/accept-version.js': ['node:assert'],
  'pg/lib/client.js': ['./crypto/utils'],
  'pg/lib/crypto/sasl.js': ['./utils'],
  'pino/lib/tools.js': ['sonic-boom', './transport', 'worker_threads'],
  'pino/pino.js': ['./lib/transport', './lib/multistream'],
};

/** For the one use that comes at once, an answer that needs no loading. Bundles run on the main thread only. */
const SHORTCUTS = {
  'node:assert': 'apply: (_, self, args) => (args[0] ? undefined : Reflect.apply(real(), self, args))',
  worker_threads: `get: (_, key) => key === 'isMainThread' || real()[key]`,
};

const standIn = (path) => `
  let loaded;
  const real = () => (loaded ??= require(${JSON.stringify(path)}));
  const traps = {
    get: (_, key) => (key === Symbol.hasInstance ? (value) => !!loaded && value instanceof loaded : real()[key]),
    apply: (_, self, args) => Reflect.apply(real(), self, args),
    construct: (_, args) => Reflect.construct(real(), args),
  };
  module.exports = new Proxy(function () {}, { ...traps, ${SHORTCUTS[path] ?? ''} });`;

/** An esbuild plugin that has those modules load when they are first used. They still work if they are. */
export const deferredModules = {
  name: 'deferred-modules',
  setup(build) {
    build.onResolve({ filter: /./, namespace: 'file' }, ({ path, importer, resolveDir }) => {
      const asker = relative(build.initialOptions.absWorkingDir, importer).split('node_modules/').at(-1);
      if (!DEFERRED[asker]?.includes(path)) return undefined;
      return { path: `${asker}:${path}`, namespace: 'deferred', pluginData: { path, resolveDir } };
    });
    // jsonc-parser's formatter builds its tables as it loads. Marked like this, it is left out.
    build.onResolve({ filter: /^\.\/impl\/(format|edit)$/ }, ({ path, resolveDir }) => ({
      path: join(resolveDir, `${path}.js`),
      sideEffects: false,
    }));
    build.onLoad({ filter: /./, namespace: 'deferred' }, ({ pluginData: { path, resolveDir } }) => ({
      contents: standIn(path),
      resolveDir,
    }));
  },
};
