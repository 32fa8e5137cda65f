import { closeSync, openSync, readSync } from 'node:fs';
import * as v from 'valibot';
import { messageOf } from '../system/errors.ts';
import { check } from './check.ts';
import { readDocument } from './document-text.ts';
import { parseIgnoringBadEntries } from './lenient-catalog.ts';
import { LIMITS } from './limits.ts';
import { type Problem, refuse, SpecError } from './problems.ts';
import { type References, UNREAD } from './references.ts';
import { resolveStorage } from './resolve-storage.ts';
import { resolveSpec } from './resolve.ts';
import { isRecord } from './schema/building-blocks.ts';
import { configDocument, specDocument, storageFields } from './schema/document.ts';
import type { Config } from './spec.ts';

/** One buffer as large as the limit would make V8 collect garbage at every start. */
const CHUNK_BYTES = 64 << 10;

/** Either shape of document, as `{spec, compute_ctl_config}`. */
export function asConfigDocument(document: unknown): unknown {
  if (!isRecord(document) || 'spec' in document) return document;
  const hasSpecField = Object.keys(specDocument.entries).some((field) => field !== '$schema' && field in document);
  if (!hasSpecField && 'compute_ctl_config' in document) return document;
  return { spec: document, compute_ctl_config: document.compute_ctl_config };
}

/** Reads `{spec, compute_ctl_config}` or a bare spec from parsed JSON. Throws a `SpecError` that names every problem. */
export function parseConfig(document: unknown): Config {
  return resolveConfig(document, UNREAD);
}

export function resolveConfig(document: unknown, references: References): Config {
  return parseIgnoringBadEntries(asConfigDocument(document), (config) => resolveWhole(config, references));
}

function resolveWhole(config: unknown, references: References): Config {
  const { spec, compute_ctl_config: own } = checkFields(config);
  return {
    spec: spec ? resolveSpec(spec, references) : null,
    jwks: own?.jwks?.keys ?? [],
    tls: own?.tls ? { keyPath: own.tls.key_path, certPath: own.tls.cert_path } : undefined,
  };
}

function checkFields(config: unknown): v.InferOutput<typeof configDocument> {
  try {
    return check(configDocument, config);
  } catch (error) {
    if (!(error instanceof SpecError) || !isRecord(config)) throw error;
    // What the storage lacks is told in the same breath, unless its own fields are among the bad ones.
    const problems: Problem[] = [];
    const storage = v.safeParse(storageFields, config.spec, { abortEarly: true });
    if (storage.success) resolveStorage(storage.output, problems);
    throw problems.length > 0 ? new SpecError([...problems, ...error.problems]) : error;
  }
}

/** The same from JSON or YAML. Files and variables that the spec names are not read. */
export function parseConfigText(text: string | Uint8Array): Config {
  return readDocument(text).interpret(parseConfig);
}

/** Reads no further than the limit, whatever kind of file it is. */
export function readConfigBytes(path: string): Buffer {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    const fd = openSync(path, 'r');
    try {
      for (let read = 1; read > 0 && size <= LIMITS.documentBytes; size += read) {
        const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
        read = readSync(fd, chunk);
        chunks.push(chunk.subarray(0, read));
      }
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    refuse('', `cannot read the config file ${path}: ${messageOf(error)}`);
  }
  return Buffer.concat(chunks);
}
