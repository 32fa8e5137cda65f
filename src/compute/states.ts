import { isServing } from '../api/serving.ts';
import type { State } from '../api/status.ts';
import { log } from '../telemetry/log.ts';
import { maskSecrets } from '../telemetry/secrets.ts';

const TERMINATING = ['termination_pending_fast', 'termination_pending_immediate'] as const;

/** Every legal change of state. */
export const TRANSITIONS: Record<State, readonly State[]> = {
  empty: ['configuration_pending', ...TERMINATING],
  configuration_pending: ['init', ...TERMINATING],
  init: ['running', 'empty', 'suspended', 'failed', ...TERMINATING],
  running: ['configuration', 'refresh_configuration_pending', 'suspending', 'failed', ...TERMINATING],
  configuration: ['running', 'failed', ...TERMINATING],
  refresh_configuration_pending: ['refresh_configuration', 'running', 'failed', ...TERMINATING],
  refresh_configuration: ['running', 'failed', ...TERMINATING],
  suspending: ['suspended', ...TERMINATING],
  suspended: ['init', ...TERMINATING],
  failed: TERMINATING,
  termination_pending_fast: ['terminated'],
  termination_pending_immediate: ['terminated'],
  terminated: [],
};

export class WrongStateError extends Error {
  constructor(state: State) {
    super(`invalid compute status: ${state}`);
  }
}

/** The one owner of the compute's state and of the error that goes with it. */
export class StateMachine {
  #current: State = 'empty';
  #error: string | null = null;
  readonly #onChange: () => void;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
  }

  get current(): State {
    return this.#current;
  }

  get error(): string | null {
    return this.#error;
  }

  get isServing(): boolean {
    return isServing(this.#current);
  }

  require(...allowed: readonly State[]): void {
    if (!allowed.includes(this.#current)) throw new WrongStateError(this.#current);
  }

  /** Null clears the error; leaving it out keeps it. */
  enter(next: State, error = this.#error): void {
    if (!TRANSITIONS[this.#current].includes(next)) throw new WrongStateError(this.#current);
    log.info({ from: this.#current, status: next }, `the compute is now ${next}`);
    this.#current = next;
    this.#error = error && maskSecrets(error);
    this.#onChange();
  }

  /** For the outcome of work that has no state of its own. */
  report(error: string | null): void {
    const masked = error && maskSecrets(error);
    if (masked === this.#error) return;
    this.#error = masked;
    this.#onChange();
  }
}
