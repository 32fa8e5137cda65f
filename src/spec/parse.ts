import { closeSync, openSync, readSync } from 'node:fs';
import { messageOf } from '../system/errors.ts';
import { check } from './check.ts';
import { parseJsonText } from './json-text.ts';
import { LIMITS } from './limits.ts';
import { refuse } from './problems.ts';
import { resolveSpec } from './resolve.ts';
import { isRecord } from './schema/building-blocks.ts';
import { configDocument } from './schema/document.ts';
import type { Config } from './spec.ts';

/** Either shape of document, as `{spec, compute_ctl_config}`. */
export function asConfigDocument(document: unknown): unknown {
  const isBareSpec =
    isRecord(document) && !('spec' in document) && !('compute_ctl_config' in document && !('cluster' in document));
  return isBareSpec ? { spec: document, compute_ctl_config: document.compute_ctl_config } : document;
}

/** Reads `{spec, compute_ctl_config}` or a bare spec from parsed JSON. Throws a `SpecError` that names every problem. */
export function parseConfig(document: unknown): Config {
  const { spec, compute_ctl_config: own } = check(configDocument, asConfigDocument(document));
  return {
    spec: spec ? resolveSpec(spec) : null,
    jwks: own?.jwks?.keys ?? [],
    tls: own?.tls ? { keyPath: own.tls.key_path, certPath: own.tls.cert_path } : undefined,
  };
}

export function parseConfigText(text: string | Uint8Array): Config {
  return parseConfig(parseJsonText(text));
}

/** Reads no further than the limit, whatever kind of file it is. */
export function readConfigBytes(path: string): Buffer {
  const buffer = Buffer.allocUnsafe(LIMITS.documentBytes + 1);
  let size = 0;
  try {
    const fd = openSync(path, 'r');
    try {
      for (let read = 1; read > 0 && size < buffer.length; size += read) {
        read = readSync(fd, buffer, size, buffer.length - size, null);
      }
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    refuse('', `cannot read the config file: ${messageOf(error)}`);
  }
  return Buffer.from(buffer.subarray(0, size));
}
