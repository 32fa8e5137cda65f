import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';

/** Set by the build. V8 checks that a cache suits its version and flags, but of the source only the length. */
declare const BUNDLE_DIGEST: string;

/** Late enough that the cache holds the functions of a whole start, and that writing it delays none. */
const WRITE_CACHE_AFTER_MS = 3000;

const bundle = fileURLToPath(new URL('agent.cjs', import.meta.url));
const cacheFile = `${bundle}.${BUNDLE_DIGEST}.${process.version}.cache`;

function readCache(): Buffer | undefined {
  try {
    return readFileSync(cacheFile);
  } catch {
    return undefined;
  }
}

function writeCache(script: Script): void {
  const unfinished = `${cacheFile}.${process.pid}`;
  try {
    // V8 does not check a cache's content either, so a power cut must not leave half of one.
    writeFileSync(unfinished, script.createCachedData(), { flush: true, mode: 0o644 });
    renameSync(unfinished, cacheFile);
  } catch {
    // A read-only installation just starts more slowly.
    rmSync(unfinished, { force: true });
  }
}

// Runs the bundle with V8's code cache, which Node 20 does not do by itself.
const cachedData = readCache();
const script = new Script(readFileSync(bundle, 'latin1'), { filename: bundle, cachedData });
if (!cachedData || script.cachedDataRejected) setTimeout(writeCache, WRITE_CACHE_AFTER_MS, script).unref();
(script.runInThisContext() as (require: NodeJS.Require, url: string) => void)(createRequire(bundle), import.meta.url);
