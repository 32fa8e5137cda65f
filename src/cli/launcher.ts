// Each program's entry. It runs the bundles beside it with V8's code cache, which Node 20 does not do by itself.
import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { Script } from 'node:vm';
import { createPassableDirectory, stateDirectory } from '../system/directories.ts';

/** Set by the build: each bundle's digest. V8 checks a cache's version and flags, but of the source only the length. */
declare const BUNDLES: Record<string, string>;
/** Set by the build: the libraries in each bundle that is not a program. */
declare const LIBRARIES: Record<string, string[]>;
/** Set by the build: the bundle that is this program. */
declare const ENTRY: string;

/** Late enough that a cache holds the functions of a whole start, and that writing it delays none. */
const WRITE_CACHE_AFTER_MS = 3000;

/** The second serves a user who may not write to the installation. */
const CACHE_DIRECTORIES = [() => __dirname, () => join(stateDirectory(), 'code-cache')];

function readCache(name: string): Buffer | undefined {
  for (const directory of CACHE_DIRECTORIES) {
    try {
      return readFileSync(join(directory(), name));
    } catch {
      continue;
    }
  }
  return undefined;
}

function writeCache(name: string, script: Script): void {
  for (const directory of CACHE_DIRECTORIES) {
    try {
      createPassableDirectory(directory());
      writeWhole(join(directory(), name), script.createCachedData());
      return;
    } catch {
      continue;
    }
  }
}

/** V8 does not check a cache's content either, so a power cut must not leave half of one. */
function writeWhole(path: string, content: Buffer): void {
  const unfinished = `${path}.${process.pid}`;
  try {
    writeFileSync(unfinished, content, { flush: true, mode: 0o644 });
    renameSync(unfinished, path);
  } finally {
    rmSync(unfinished, { force: true });
  }
}

type Bundle = (require: (name: string) => unknown, module: { exports: unknown }, filename: string) => void;

const requireInstalled = createRequire(__filename);
const loaded = new Map<string, { exports: unknown }>();

function requireLibrary(library: string): unknown {
  const bundle = Object.keys(LIBRARIES).find((name) => LIBRARIES[name]?.includes(library));
  return bundle ? (load(bundle) as Record<string, () => unknown>)[library]?.() : requireInstalled(library);
}

function load(name: string): unknown {
  const digest = BUNDLES[name] ?? '';
  if (loaded.has(name)) return loaded.get(name)?.exports;

  const filename = join(__dirname, `${name}.cjs`);
  const cacheName = `${name}.${digest}.${process.version}.cache`;
  const cachedData = readCache(cacheName);
  const script = new Script(readFileSync(filename, 'latin1'), { filename, cachedData });
  if (!cachedData || script.cachedDataRejected) setTimeout(writeCache, WRITE_CACHE_AFTER_MS, cacheName, script).unref();
  const module = { exports: {} };
  loaded.set(name, module);
  (script.runInThisContext() as Bundle)(requireLibrary, module, filename);
  return module.exports;
}

load(ENTRY);
