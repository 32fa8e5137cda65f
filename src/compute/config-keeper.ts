import { createHash } from 'node:crypto';
import { existsSync, mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as v from 'valibot';
import type { DataDir } from '../postgres/data-dir.ts';
import { Document } from '../spec/document-text.ts';
import { readConfigBytes } from '../spec/parse.ts';
import type { ComputeConfig, Spec, TlsFiles } from '../spec/spec.ts';
import { shortDigest } from '../system/digest.ts';
import { createPassableDirectory, stateDirectory } from '../system/directories.ts';
import { explain } from '../system/errors.ts';
import { readIfExists, removeFile, replaceFile, syncDirectory } from '../system/files.ts';
import { log } from '../telemetry/log.ts';
import type { ConfigReader } from './config-reader.ts';

/** Postgres and the usual backup tools leave out a directory whose name starts with `pgsql_tmp`. */
const IN_DATA_DIRECTORY = 'pgsql_tmp_compute_agent/spec.json';

const keptSpec = v.object({
  version: v.literal(1),
  /** Of the config file when the spec was accepted. Null if it could not be read. */
  config_sha256: v.nullable(v.string()),
  spec: v.unknown(),
  tls: v.optional(v.object({ key_path: v.string(), cert_path: v.string() })),
});

/** `--keep-spec`: stores the spec of the last `/configure` or `/promote` for the agent's next start. */
export class ConfigKeeper {
  readonly #dataDir: DataDir;
  readonly #configPath: string;
  /** For Neon storage, whose data directory is emptied at every start. */
  readonly #inStateDirectory: string;
  #configDigest: string | null = null;
  #tls: TlsFiles | undefined;
  #stored: string | undefined;

  constructor(dataDir: DataDir, configPath: string) {
    this.#dataDir = dataDir;
    this.#configPath = configPath;
    this.#inStateDirectory = join(stateDirectory(), 'kept-specs', `${shortDigest(dataDir.path)}.json`);
  }

  /** The kept config, unless there is none or the config file has been edited since. Logs which is to be used. */
  load(reader: ConfigReader, configBytes: Buffer | undefined): ComputeConfig | undefined {
    const inData = this.#dataDir.read(IN_DATA_DIRECTORY);
    const path = inData === undefined ? this.#inStateDirectory : this.#dataDir.file(IN_DATA_DIRECTORY);
    const text = inData ?? readIfExists(path);
    this.#configDigest = digestOf(configBytes);
    try {
      const kept = text === undefined ? undefined : readKept(text);
      if (kept?.config_sha256 !== this.#configDigest) {
        const reason = kept ? 'it has been edited since a spec was kept' : 'no spec has been kept';
        log.info({ spec_source: 'file' }, `using the config file ${this.#configPath}: ${reason}`);
        return undefined;
      }
      const config = reader.fromRequestDocument(
        new Document({ spec: kept.spec, compute_ctl_config: { tls: kept.tls } }),
      );
      log.info({ spec_source: 'kept' }, `using the kept spec ${path}: ${this.#configPath} has not been edited since`);
      this.#tls = config.tls;
      return config;
    } catch (error) {
      throw explain(`cannot use the kept spec ${path}; remove it to start from the config file`, error);
    }
  }

  /** Call with the spec in force. One that came from the config file ends the keeping of an earlier one. */
  keep({ origin, storage }: Spec, tls: TlsFiles | undefined): void {
    if (origin?.from !== 'request') {
      this.forget();
      return;
    }
    this.#tls = tls ?? this.#tls;
    const kept: v.InferInput<typeof keptSpec> = {
      version: 1,
      config_sha256: this.#currentConfigDigest(),
      // They have run. At a later start they could delete what has since taken the same name.
      spec: { ...origin.document, delta_operations: undefined },
      tls: this.#tls && { key_path: this.#tls.keyPath, cert_path: this.#tls.certPath },
    };
    const text = `${JSON.stringify(kept)}\n`;
    if (text === this.#stored) return;
    try {
      if (storage.kind === 'neon') this.#writeInStateDirectory(text);
      else this.#writeInDataDirectory(text);
      this.#stored = text;
    } catch (error) {
      throw explain('the spec is in force, but could not be kept for the next start; send it again', error);
    }
  }

  forget(): void {
    this.#stored = this.#tls = undefined;
    this.#dataDir.remove(IN_DATA_DIRECTORY);
    removeFile(this.#inStateDirectory);
  }

  #writeInDataDirectory(text: string): void {
    this.#dataDir.createDirectory(dirname(IN_DATA_DIRECTORY));
    syncDirectory(this.#dataDir.path);
    this.#dataDir.write(IN_DATA_DIRECTORY, text, { durable: true });
    removeFile(this.#inStateDirectory);
  }

  #writeInStateDirectory(text: string): void {
    const directory = dirname(this.#inStateDirectory);
    if (!existsSync(directory)) {
      createPassableDirectory(stateDirectory());
      mkdirSync(directory, { mode: 0o700, recursive: true });
      syncDirectory(stateDirectory());
    }
    replaceFile(this.#inStateDirectory, text, { durable: true });
  }

  /** An edit that came before the request does not outrank it. */
  #currentConfigDigest(): string | null {
    try {
      this.#configDigest = digestOf(readConfigBytes(this.#configPath));
    } catch {
      // A file that is being replaced is taken to be as it last was.
    }
    return this.#configDigest;
  }
}

function digestOf(bytes: Buffer | undefined): string | null {
  return bytes ? createHash('sha256').update(bytes).digest('hex') : null;
}

function readKept(text: string): v.InferOutput<typeof keptSpec> {
  let stored: unknown;
  try {
    stored = JSON.parse(text);
  } catch {
    throw new Error('it is damaged');
  }
  if (!v.is(keptSpec, stored)) throw new Error('it is not of version 1, so a later release may have written it');
  return stored;
}
