import { dirname, resolve } from 'node:path';
import { settingsOf } from '../../spec/conf-text.ts';
import type { ComputeConfig, TlsFiles } from '../../spec/spec.ts';
import { explain, messageOf } from '../../system/errors.ts';
import { sleep } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { Reading } from '../../telemetry/prometheus.ts';
import {
  type Companion,
  type CompanionHost,
  type CompanionNeeds,
  type OtherCompanions,
  tlsFilesOf,
} from '../companion.ts';
import { reportFailure } from '../failures.ts';
import { type KeyPair, readKeyPair } from './key-pair.ts';

const KEY_FILE = 'server.key';
const CERTIFICATE_FILE = 'server.crt';
const SETTLE_MS = 100;
/** For changes that send no event, such as on a network file system. */
const RECHECK_SECONDS = 60;

/** Gives Postgres its own copy of the key and certificate, since it insists on owning the key, and keeps it fresh. */
export class Tls implements Companion {
  readonly #host: CompanionHost;
  readonly #others: OtherCompanions;
  #expiresAt: Date | undefined;
  #stopWatching: (() => Promise<void>) | undefined;

  constructor(host: CompanionHost, others: OtherCompanions) {
    this.#host = host;
    this.#others = others;
  }

  needs(config: ComputeConfig): Partial<CompanionNeeds> {
    if (!tlsFilesOf(config)) return {};
    return { settings: settingsOf({ ssl: 'on', ssl_cert_file: CERTIFICATE_FILE, ssl_key_file: KEY_FILE }) };
  }

  beforeEmptying(): Promise<void> {
    return this.stop();
  }

  async prepare(config: ComputeConfig, signal: AbortSignal): Promise<void> {
    const files = tlsFilesOf(config);
    if (files) this.#install(await this.#waitForPair(files, signal));
  }

  async apply(config: ComputeConfig, signal: AbortSignal): Promise<void> {
    const { watch } = await import('chokidar');
    await this.stop();
    signal.throwIfAborted();
    const files = tlsFilesOf(config);
    if (!files) {
      this.#expiresAt = undefined;
      return;
    }

    let timer: NodeJS.Timeout | undefined;
    const checkSoon = (): void => {
      timer ??= setTimeout(() => {
        timer = undefined;
        this.#renew(files);
      }, SETTLE_MS);
    };
    // The directories and their raw events too: Kubernetes renews a secret by swapping a link beside the files.
    const paths = [files.keyPath, files.certPath].map((path) => resolve(path));
    const directories = paths.map((path) => dirname(path));
    const ignored = (path: string): boolean => !paths.includes(path) && !directories.includes(path);
    const watcher = watch(directories, { depth: 0, ignored });
    watcher.on('ready', checkSoon).on('all', checkSoon).on('raw', checkSoon);
    watcher.on('error', (error) => reportFailure('tls', error));
    const unschedule = this.#host.scheduler.every('tls', RECHECK_SECONDS, () => Promise.resolve().then(checkSoon));

    this.#stopWatching = async () => {
      unschedule();
      await watcher.close();
      clearTimeout(timer);
    };
  }

  readings(): Reading[] {
    if (!this.#expiresAt) return [];
    return [{ name: 'compute_agent_tls_expiry_timestamp_seconds', value: this.#expiresAt.getTime() / 1000 }];
  }

  async stop(): Promise<void> {
    await this.#stopWatching?.();
    this.#stopWatching = undefined;
  }

  async #waitForPair(files: TlsFiles, signal: AbortSignal): Promise<KeyPair> {
    const { tlsTimeoutMs } = this.#host.options;
    const giveUpAt = performance.now() + tlsTimeoutMs;
    for (let isFirstTry = true; ; isFirstTry = false) {
      try {
        return readKeyPair(files);
      } catch (error) {
        if (performance.now() >= giveUpAt) {
          throw explain(`compute_ctl_config.tls: no usable pair after ${tlsTimeoutMs / 1000} s (--tls-timeout)`, error);
        }
        if (isFirstTry) log.info(`waiting for the TLS files: ${messageOf(error)}`);
      }
      await sleep(SETTLE_MS, signal);
    }
  }

  #renew(files: TlsFiles): void {
    try {
      if (!this.#install(readKeyPair(files))) return;
      log.info('loaded a new TLS certificate');
      this.#others.certificateChanged();
    } catch (error) {
      reportFailure('tls', explain('kept the certificate in use', error));
    }
  }

  /** Whether the pair is new. */
  #install({ key, chain, expiresAt }: KeyPair): boolean {
    const { dataDir } = this.#host;
    const isNew = dataDir.read(KEY_FILE) !== key || dataDir.read(CERTIFICATE_FILE) !== chain;
    // The first time, also files with the right content may have the wrong owner or mode.
    if (isNew || !this.#expiresAt) {
      dataDir.write(KEY_FILE, key);
      dataDir.write(CERTIFICATE_FILE, chain);
      this.#host.reloadPostgres();
    }
    this.#expiresAt = expiresAt;
    return isNew;
  }
}
