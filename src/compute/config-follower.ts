import { refuse } from '../spec/problems.ts';
import type { ComputeConfig, Config } from '../spec/spec.ts';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import type { Compute } from './compute.ts';
import type { ConfigSource } from './config-source.ts';
import { WrongStateError } from './states.ts';

/** Reads the config again when asked to or when its file changes, and hands it to the compute. */
export class ConfigFollower {
  readonly #compute: Compute;
  readonly #source: ConfigSource;
  readonly #onConfig: (config: Config) => void;
  /** One waiting read of each kind is enough: it will see the latest config. */
  readonly #waiting = new Set<'refresh' | 'change'>();

  constructor(compute: Compute, source: ConfigSource, onConfig: (config: Config) => void) {
    this.#compute = compute;
    this.#source = source;
    this.#onConfig = onConfig;
  }

  /** Returns at once. A config that no longer has a spec ends the agent. */
  refresh(): void {
    if (/^(failed|terminat)/.test(this.#compute.state)) throw new WrongStateError(this.#compute.state);
    this.#follow('refresh', () => {
      log.error('the config no longer has a spec; stopping');
      void this.#compute.terminate('immediate', 1);
    });
  }

  /** An editor's slip must not stop the database, so here a config without a spec is only an error. */
  fileChanged(): void {
    this.#follow('change', () => refuse('spec', 'is missing from the config file'));
  }

  #follow(kind: 'refresh' | 'change', onNoSpec: () => void): void {
    if (this.#waiting.has(kind)) return;
    this.#waiting.add(kind);
    const read = async (signal: AbortSignal): Promise<ComputeConfig | undefined> => {
      this.#waiting.delete(kind);
      const config = await this.#source(signal);
      this.#onConfig(config);
      if (config.spec) return { spec: config.spec, tls: config.tls };
      if (this.#compute.state !== 'empty') onNoSpec();
      return undefined;
    };
    this.#compute.follow(read, kind === 'refresh').catch((error: unknown) => log.debug(messageOf(error)));
  }
}
