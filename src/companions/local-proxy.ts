import type { ComputeConfig } from '../spec/spec.ts';
import { explain } from '../system/errors.ts';
import { rewriteForeignFile } from '../system/foreign-files.ts';
import { processInPidFile } from '../system/pid-files.ts';
import { type Companion, type CompanionHost, type StopReason, tlsFilesOf } from './companion.ts';
import type { CompanionOptions } from './options.ts';

/** Neon's proxy for queries over HTTP. The agent configures and stops it; something else starts it. */
export class LocalProxy implements Companion {
  readonly usesCertificate = true;
  readonly servesClients = true;
  readonly #options: CompanionOptions;
  #isOursToStop: boolean;

  constructor({ options }: CompanionHost) {
    this.#options = options;
    this.#isOursToStop = options.autoscaling;
  }

  apply(config: ComputeConfig): void {
    const { localProxyConfig } = config.spec;
    if (!localProxyConfig) return;
    this.#isOursToStop = true;
    const files = tlsFilesOf(config);
    const proxyConfig = { ...localProxyConfig, tls: files && { key_path: files.keyPath, cert_path: files.certPath } };
    const path = this.#options.localProxy.config;
    try {
      rewriteForeignFile(path, `${JSON.stringify(proxyConfig, null, 2)}\n`);
    } catch (error) {
      throw explain(`cannot write ${path} (--local-proxy-config)`, error);
    }
    this.#signal('SIGHUP');
  }

  stop(reason: StopReason): void {
    if (this.#isOursToStop && reason === 'terminated' && !this.#options.dev) this.#signal('SIGTERM');
  }

  /** If it is not running, it will read the file when it starts. */
  #signal(signal: NodeJS.Signals): void {
    const pid = processInPidFile(this.#options.localProxy.pidFile, 'local_proxy');
    if (pid !== undefined) process.kill(pid, signal);
  }
}
