// Each program's entry. It runs the bundles beside it with V8's code cache, which Node 20 does not do by itself.
import { subscribe } from 'node:diagnostics_channel';
import { join } from 'node:path';
import { Script } from 'node:vm';
import { CodeCacheFile } from './code-cache.ts';
import { readIntoSharedBuffer } from './read-buffer.ts';
import { startChannel } from './start-channel.ts';

/** Set by the build: each bundle's digest. V8 checks a cache's version and flags, but of the source only the length. */
declare const BUNDLES: Record<string, string>;
/** Set by the build: the libraries in each bundle that is not a program. */
declare const LIBRARIES: Record<string, string[]>;
/** Set by the build: the bundle that is this program. */
declare const ENTRY: string;

/** Late enough that a cache holds what follows a start too, and that writing it delays no first client. */
const WRITE_CACHE_AFTER_MS = 3000;

type Bundle = (require: (name: string) => unknown, module: { exports: unknown }, filename: string) => void;

/** The launcher is built as CommonJS. */
const requireInstalled: (name: string) => unknown = module.require.bind(module);
const loaded = new Map<string, { exports: unknown }>();

function requireLibrary(library: string): unknown {
  const bundle = Object.keys(LIBRARIES).find((name) => LIBRARIES[name]?.includes(library));
  return bundle ? (load(bundle) as Record<string, () => unknown>)[library]?.() : requireInstalled(library);
}

function load(name: string): unknown {
  if (loaded.has(name)) return loaded.get(name)?.exports;
  const filename = join(__dirname, `${name}.cjs`);
  const script = compile(filename, new CodeCacheFile(__dirname, `${name}.${BUNDLES[name]}.${process.version}.cache`));
  const module = { exports: {} };
  loaded.set(name, module);
  (script.runInThisContext() as Bundle)(requireLibrary, module, filename);
  return module.exports;
}

/** Writes the cache if there is none, and again after each kind of start that it has not seen. */
function compile(filename: string, file: CodeCacheFile): Script {
  const source = readIntoSharedBuffer(filename).toString('latin1');
  const cache = file.read();
  const script = new Script(source, { filename, cachedData: cache?.data });
  const isCached = cache !== undefined && !script.cachedDataRejected;
  keepUpToDate(file, script, isCached ? cache.starts : [], isCached ? cache.data.length : 0);
  return script;
}

/** Apart from `compile`, so that these closures do not keep the cache's bytes in memory. */
function keepUpToDate(file: CodeCacheFile, script: Script, starts: string[], cachedBytes: number): void {
  let timer: NodeJS.Timeout | undefined;
  const writeLater = (seen: string[]): void => {
    clearTimeout(timer);
    timer = setTimeout(() => file.write(script, seen, cachedBytes), WRITE_CACHE_AFTER_MS).unref();
  };
  if (cachedBytes === 0) writeLater([]);
  subscribe(startChannel.name, (kind) => {
    if (typeof kind === 'string' && !starts.includes(kind)) writeLater([...starts, kind]);
  });
}

load(ENTRY);
