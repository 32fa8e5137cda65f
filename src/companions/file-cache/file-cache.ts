import type { OffloadState, PrewarmState } from '../../api/companions.ts';
import { describeSqlError } from '../../postgres/session.ts';
import type { ComputeConfig, Spec } from '../../spec/spec.ts';
import { count } from '../../telemetry/counters.ts';
import { log } from '../../telemetry/log.ts';
import { adminIfRunning, type Companion, type CompanionHost } from '../companion.ts';
import { reportFailure } from '../failures.ts';
import { StateStore } from './state-store.ts';
import { offload, prewarm } from './transfers.ts';

/** After any other prewarm the cache is partial, and saving it would overwrite a better state. */
const SAFE_TO_OFFLOAD: PrewarmState['status'][] = ['not_prewarmed', 'completed', 'skipped'];

/** Saves which pages Neon's local file cache holds, and fills a new compute's cache from that. */
export class FileCache implements Companion {
  prewarmState: PrewarmState = { status: 'not_prewarmed' };
  offloadState: OffloadState = { status: 'not_offloaded' };
  readonly #host: CompanionHost;
  readonly #stopped = new AbortController();
  #prewarming: AbortController | undefined;
  #spec: Spec | undefined;
  #isStarting = false;
  #schedule: { seconds: number; end: () => void } | undefined;

  constructor(host: CompanionHost) {
    this.#host = host;
  }

  prepareMachine(): void {
    this.#isStarting = true;
  }

  apply({ spec }: ComputeConfig): void {
    this.#spec = spec;
    if (this.#isStarting && spec.autoprewarm) this.prewarm(spec);
    this.#isStarting = false;

    const seconds = spec.offloadLfcIntervalSeconds;
    if (seconds === this.#schedule?.seconds) return;
    this.#schedule?.end();
    const job = (): Promise<void> => this.#offloadIfSafe();
    this.#schedule = seconds ? { seconds, end: this.#host.scheduler.every('offload', seconds, job) } : undefined;
  }

  /** Returns at once: false if one is running already. */
  prewarm(spec: Spec, fromEndpoint?: string): boolean {
    if (this.prewarmState.status === 'prewarming') return false;
    this.prewarmState = { status: 'prewarming' };
    this.#prewarming = new AbortController();
    void this.#runPrewarm(spec, fromEndpoint, this.#prewarming.signal);
    return true;
  }

  cancelPrewarm(): void {
    this.#prewarming?.abort(new Error('the prewarm was cancelled'));
  }

  /** Returns at once: false if one is running already. */
  offload(spec: Spec): boolean {
    if (this.offloadState.status === 'offloading') return false;
    void this.#runOffload(spec, this.#stopped.signal);
    return true;
  }

  checkPromotion(): void {
    if (this.#spec?.storage.kind !== 'neon') return;
    const { status } = this.prewarmState;
    if (status === 'not_prewarmed') throw new Error('the compute is not prewarmed; POST /lfc/prewarm first');
    if (status === 'prewarming') throw new Error('the compute is prewarming; wait for that, or cancel it');
  }

  stop(): void {
    this.#stopped.abort(new Error('the agent is stopping'));
    this.cancelPrewarm();
  }

  async #offloadIfSafe(): Promise<void> {
    if (!this.#spec || !adminIfRunning(this.#host) || this.offloadState.status === 'offloading') return;
    if (SAFE_TO_OFFLOAD.includes(this.prewarmState.status)) await this.#runOffload(this.#spec, this.#stopped.signal);
  }

  async #runPrewarm(spec: Spec, fromEndpoint: string | undefined, signal: AbortSignal): Promise<void> {
    count('compute_ctl_lfc_prewarms_total', {});
    try {
      this.prewarmState = await prewarm(this.#host.admin(), new StateStore(spec, fromEndpoint), signal);
    } catch (error) {
      this.prewarmState = signal.aborted ? { status: 'cancelled' } : failed('prewarm', error);
    }
    log.info(`the prewarm of the file cache ended as ${this.prewarmState.status}`);
  }

  async #runOffload(spec: Spec, signal: AbortSignal): Promise<void> {
    this.offloadState = { status: 'offloading' };
    count('compute_ctl_lfc_offloads_total', {});
    try {
      this.offloadState = await offload(this.#host.admin(), new StateStore(spec), signal);
    } catch (error) {
      this.offloadState = failed('offload', error);
    }
  }
}

function failed(what: 'prewarm' | 'offload', cause: unknown): { status: 'failed'; error: string } {
  const error = describeSqlError(cause);
  count(`compute_ctl_lfc_${what}_errors_total`, {});
  reportFailure('file_cache', `the ${what} failed: ${error}`);
  return { status: 'failed', error };
}
