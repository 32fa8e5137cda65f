import type { ActivityMonitor } from '../activity/monitor.ts';
import type { PostmasterExit } from '../postgres/postmaster.ts';
import type { ComputeConfig, Spec } from '../spec/spec.ts';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import { noAttributes, span, type TraceParent } from '../telemetry/tracing.ts';
import type { Ending } from './lifecycle.ts';
import { Server, type ServerParts } from './server.ts';
import { start } from './start.ts';
import type { StateMachine } from './states.ts';

export interface FirstStartParts extends Omit<ServerParts, 'onUnaskedExit'> {
  state: StateMachine;
  monitor: ActivityMonitor;
  /** Whether the agent began without a spec. */
  waitsForSpec: boolean;
  /** The first step of a start, for what the agent opens only for some specs. */
  beforeStart: (spec: Spec) => Promise<void>;
  fail: (reason: string, ending: Ending) => void;
  /** Someone else has shut Postgres down, as with `pg_ctl stop`. */
  onStopped: () => void;
}

/** Takes a compute from `empty` to `running`, and holds what came of it. */
export class FirstStart {
  readonly #parts: FirstStartParts;
  #startTime = new Date(performance.timeOrigin).toISOString();
  #firstSpec: Spec | undefined;
  #server: Server | undefined;

  constructor(parts: FirstStartParts) {
    this.#parts = parts;
  }

  get startTime(): string {
    return this.#startTime;
  }

  get server(): Server | undefined {
    return this.#server;
  }

  /** The wanted one. */
  get spec(): Spec | undefined {
    return this.#server?.spec ?? this.#firstSpec;
  }

  async run(config: ComputeConfig, ended: AbortSignal, parent: TraceParent | undefined): Promise<void> {
    const { state, metrics, monitor, waitsForSpec, fail } = this.#parts;
    const began = performance.now();
    const onNeon = config.spec.storage.kind === 'neon';
    // Neon's control plane counts a pooled compute's uptime from when it got its spec.
    if (waitsForSpec && onNeon) this.#startTime = new Date().toISOString();
    metrics.set('wait_for_spec_ms', began);
    this.#firstSpec = config.spec;
    state.enter('configuration_pending');
    state.enter('init', null);
    const attempt = new AbortController();
    const createAndStart = async (): Promise<void> => {
      this.#server = await metrics.phase('prepare_ms', () => this.#createServer(config));
      await start(this.#server, monitor, AbortSignal.any([ended, attempt.signal]));
    };
    try {
      await span('start', noAttributes, createAndStart, parent);
    } catch (error) {
      attempt.abort(error);
      // Neon's control plane discards a compute that has failed. Elsewhere the sender may correct its spec.
      if (waitsForSpec && !onNeon && !ended.aborted) await this.#becomeEmpty(messageOf(error));
      else fail(messageOf(error), { code: 1, lingers: true });
      throw error;
    }
    metrics.set('total_startup_ms', performance.now() - began);
    state.enter('running');
    monitor.noteRunning();
  }

  async #createServer(config: ComputeConfig): Promise<Server> {
    const { state, beforeStart, fail, onStopped } = this.#parts;
    await beforeStart(config.spec);
    const onUnaskedExit = ({ code, description }: PostmasterExit): void => {
      if (state.current === 'suspending') return;
      // Only a shutdown that someone asked for ends with code 0.
      if (code === 0) onStopped();
      else fail(description, { code, lingers: state.current === 'init' });
    };
    return Server.create({ ...this.#parts, onUnaskedExit }, config);
  }

  async #becomeEmpty(reason: string): Promise<void> {
    const { state, metrics, instance } = this.#parts;
    const error = instance.diagnose(reason);
    log.error(error);
    await this.#server?.stop();
    await this.#server?.mode.close();
    this.#server = this.#firstSpec = undefined;
    metrics.clear();
    if (state.current === 'init') state.enter('empty', error);
  }
}
