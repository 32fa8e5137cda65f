import type { TerminateMode } from '../api/operations.ts';
import type { State } from '../api/status.ts';
import type { Lsn } from '../spec/lsn.ts';
import { SpecError } from '../spec/problems.ts';
import { messageOf } from '../system/errors.ts';
import { Semaphore } from '../system/semaphore.ts';
import { count } from '../telemetry/counters.ts';
import { log } from '../telemetry/log.ts';
import { type StateMachine, WrongStateError } from './states.ts';
import type { TearDownPlan } from './terminate.ts';

/** How the agent is to exit. */
export interface Ending {
  code: number;
  /** Whether to keep serving for a while first, so that the outcome can be collected. */
  lingers: boolean;
}

type TearDown = (plan: TearDownPlan) => Promise<Lsn | undefined>;

/** Runs one operation at a time, and ends them all, once, when the compute fails or is terminated. */
export class Lifecycle {
  readonly #state: StateMachine;
  readonly #tearDown: TearDown;
  readonly #onEnding: (ending: Ending) => void;
  readonly #turn = new Semaphore(1);
  readonly #ended = new AbortController();
  readonly #hurry = new AbortController();
  #tornDown: Promise<Lsn | undefined> | undefined;
  #failed: Promise<void> | undefined;
  #terminated: Promise<Lsn | undefined> | undefined;

  constructor(state: StateMachine, tearDown: TearDown, onEnding: (ending: Ending) => void) {
    this.#state = state;
    this.#tearDown = tearDown;
    this.#onEnding = onEnding;
  }

  /** Aborts when the compute fails or begins to terminate. */
  get signal(): AbortSignal {
    return this.#ended.signal;
  }

  /** Waits for the operation in progress. If there is none, `work` begins before this returns. */
  async queue<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { signal } = this;
    const turn = { hasCome: false };
    try {
      return await this.#turn.run(signal, () => {
        turn.hasCome = true;
        signal.throwIfAborted();
        return work(signal);
      });
    } catch (error) {
      await this.#failed;
      if (!turn.hasCome) throw new WrongStateError(this.#state.current);
      throw signal.aborted ? signal.reason : error;
    }
  }

  /** Shows `state` while `work` changes a running compute. Whatever comes of it, the compute goes on running. */
  async change<T>(state: State, work: () => Promise<T>): Promise<T> {
    this.#state.enter(state);
    let error: string | null = null;
    try {
      const result = await work();
      count('compute_agent_reconfigurations_total', { outcome: 'applied' });
      return result;
    } catch (failure) {
      const isRefusal = failure instanceof SpecError;
      count('compute_agent_reconfigurations_total', { outcome: isRefusal ? 'refused' : 'failed' });
      if (!this.signal.aborted) log[isRefusal ? 'warn' : 'error'](messageOf(failure));
      error = isRefusal ? this.#state.error : messageOf(failure);
      throw failure;
    } finally {
      if (!this.signal.aborted) this.#state.enter('running', error);
    }
  }

  /** Stops everything, and only then shows `failed`. */
  fail(reason: string, ending: Ending): void {
    if (this.signal.aborted) return;
    log.error(reason);
    this.#failed = this.#end(new Error(reason), { isTermination: false, wantsLsn: false }).then(() => {
      if (this.#terminated) return;
      this.#state.enter('failed', reason);
      this.#onEnding(ending);
    });
  }

  /** Works in every state. A later call joins the first, and may only shorten the wait that follows. */
  async terminate(mode: TerminateMode, code = 0): Promise<Lsn | undefined> {
    this.#terminated ??= this.#terminate(mode);
    const lsn = await this.#terminated;
    this.#onEnding({ code, lingers: mode === 'fast' });
    return lsn;
  }

  /** Cuts short what a termination would otherwise wait long for. */
  hurry(reason: unknown): void {
    this.#hurry.abort(reason);
  }

  async #terminate(mode: TerminateMode): Promise<Lsn | undefined> {
    const wantsLsn = this.#state.isServing || this.#state.current === 'suspending';
    this.#state.enter(`termination_pending_${mode}`);
    const lsn = await this.#end(new Error('the compute was terminated'), { isTermination: true, wantsLsn });
    this.#state.enter('terminated');
    return lsn;
  }

  #end(reason: Error, plan: Pick<TearDownPlan, 'isTermination' | 'wantsLsn'>): Promise<Lsn | undefined> {
    this.#ended.abort(reason);
    const operationsEnded = this.#turn.run(undefined, () => Promise.resolve());
    return (this.#tornDown ??= this.#tearDown({ ...plan, operationsEnded, hurry: this.#hurry.signal }));
  }
}
