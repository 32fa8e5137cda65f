import { isDeepStrictEqual } from 'node:util';
import { refuse } from '../spec/problems.ts';
import type { ComputeConfig, Config, Spec } from '../spec/spec.ts';
import { messageOf } from '../system/errors.ts';
import { sleep } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import type { Compute } from './compute.ts';
import type { ConfigKeeper } from './config-keeper.ts';
import type { ConfigReader } from './config-reader.ts';
import type { ConfigSource } from './config-source.ts';
import { movesPageservers } from './fixed-fields.ts';
import { WrongStateError } from './states.ts';

/** The `neon` extension asks for a refresh at every failed reconnect, and the control plane must not see them all. */
const REFRESH_PAUSE_MS = 5000;

export interface FollowerSetup {
  source: ConfigSource;
  /** What the source gave at the start. */
  first: Config;
  reader: ConfigReader;
  /** With `--keep-spec`. */
  keeper: ConfigKeeper | undefined;
  onConfig: (config: Config) => void;
}

/** Reads the config again when asked to or when its file changes, and hands it to the compute. */
export class ConfigFollower {
  readonly reader: ConfigReader;
  readonly #compute: Compute;
  readonly #setup: FollowerSetup;
  /** One waiting read of each kind is enough: it will see the latest config. */
  readonly #waiting = new Set<'refresh' | 'change'>();
  /** The source's last spec that was put in force, or that a kept one outranked. */
  #lastTaken: Spec | null;
  #pausedUntil = 0;

  constructor(compute: Compute, setup: FollowerSetup) {
    this.reader = setup.reader;
    this.#compute = compute;
    this.#setup = setup;
    this.#lastTaken = setup.first.spec;
  }

  /** With `--keep-spec`, has the next start use the spec that is now in force. */
  keepSpec(tls?: ComputeConfig['tls']): void {
    const { spec } = this.#compute;
    if (spec) this.#setup.keeper?.keep(spec, tls);
  }

  /** Returns at once. A config that no longer has a spec ends the agent. */
  refresh(): void {
    const { state, spec } = this.#compute;
    if (/^(failed|terminat)/.test(state)) throw new WrongStateError(state);
    if (spec?.storage.kind === 'neon') {
      if (state === 'init') return;
      // The extension counts these refusals to learn when to cancel a query that is stuck.
      if (state === 'configuration' || state === 'refresh_configuration') {
        throw new Error(`cannot refresh the configuration in state ${state}`);
      }
    }
    this.#inBackground('refresh', () => this.#refresh());
  }

  /** An editor's slip must not stop the database, so here a config without a spec is only an error. */
  fileChanged(): void {
    const choose = ({ spec, tls }: Config): ComputeConfig | undefined => {
      if (!spec && this.#compute.state !== 'empty') refuse('spec', 'is missing from the config file');
      return spec ? { spec, tls } : undefined;
    };
    this.#inBackground('change', () => this.#follow('change', choose));
  }

  #inBackground(kind: 'refresh' | 'change', work: () => Promise<unknown>): void {
    if (this.#waiting.has(kind)) return;
    this.#waiting.add(kind);
    work().catch((error: unknown) => log.debug(messageOf(error)));
  }

  async #refresh(): Promise<void> {
    const pauseMs = this.#pausedUntil - performance.now();
    if (pauseMs > 0) await sleep(pauseMs);
    const outcome = await this.#follow('refresh', ({ spec, tls }) => {
      if (spec) return this.#isNews(spec) ? { spec, tls } : undefined;
      if (this.#compute.state === 'empty') return undefined;
      log.error('the config no longer has a spec; stopping');
      void this.#compute.terminate('immediate', 1);
      return undefined;
    });
    if (outcome === 'taken' || this.#compute.spec?.storage.kind !== 'neon') return;
    this.#pausedUntil = performance.now() + REFRESH_PAUSE_MS;
    if (outcome === 'failed') this.#inBackground('refresh', () => this.#refresh());
  }

  /** A refresh must not undo a `/configure` that came after the source's spec. */
  #isNews(next: Spec): boolean {
    const running = this.#compute.spec;
    if (running?.storage.kind === 'neon' && next.storage.kind === 'neon') {
      if (movesPageservers(running, next)) return true;
      log.info('nothing to refresh: the pageservers are the same');
      return false;
    }
    if (running?.origin?.from !== 'request') return true;
    if (!isDeepStrictEqual(this.#lastTaken?.origin?.document, next.origin?.document)) return true;
    log.info('nothing to refresh: the spec in force is newer than the config');
    return false;
  }

  async #follow(
    kind: 'refresh' | 'change',
    choose: (config: Config) => ComputeConfig | undefined,
  ): Promise<'taken' | 'skipped' | 'failed'> {
    const chosen: { config?: ComputeConfig | null } = {};
    await this.#compute.follow(async (signal) => {
      this.#waiting.delete(kind);
      const config = await this.#setup.source(signal);
      this.#setup.onConfig(config);
      chosen.config = choose(config) ?? null;
      return chosen.config ?? undefined;
    }, kind === 'refresh');
    if (chosen.config === null) return 'skipped';

    if (!chosen.config || this.#compute.spec !== chosen.config.spec) return 'failed';
    this.#lastTaken = chosen.config.spec;
    this.keepSpec();
    return 'taken';
  }
}
