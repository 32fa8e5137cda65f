import type { ActivityMonitor } from '../activity/monitor.ts';
import type { Lsn } from '../spec/lsn.ts';
import type { ComputeConfig } from '../spec/spec.ts';
import { messageOf } from '../system/errors.ts';
import { count } from '../telemetry/counters.ts';
import { log } from '../telemetry/log.ts';
import { startOrFallBack } from './restart.ts';
import type { Server } from './server.ts';
import type { StateMachine } from './states.ts';
import { NotIdleError, stopIfIdle } from './suspend.ts';
import { learnFinalLsn } from './terminate.ts';

/** Takes a compute from `running` to `suspended` and back. The caller runs one operation at a time. */
export class Suspension {
  readonly #state: StateMachine;
  readonly #monitor: ActivityMonitor;
  #finalLsn: Lsn | undefined;

  constructor(state: StateMachine, monitor: ActivityMonitor) {
    this.#state = state;
    this.#monitor = monitor;
  }

  /** Where the WAL ended at the suspension, until Postgres starts again. */
  get finalLsn(): Lsn | undefined {
    return this.#finalLsn;
  }

  /** Leaves the state at `suspending`, or throws a `NotIdleError` and leaves all as it was. */
  stopIfIdle(server: Server, timeoutSeconds: number, signal: AbortSignal): Promise<void> {
    const onCommit = (): void => this.#state.enter('suspending');
    return stopIfIdle(server, this.#monitor, { timeoutSeconds, onCommit }, signal).catch(async (error: unknown) => {
      if (this.#state.current !== 'suspending') throw error;
      // The shutdown has begun and cannot be taken back, so it is finished.
      log.error(messageOf(error));
      await server.stop();
    });
  }

  async suspend(server: Server, timeoutSeconds: number, signal: AbortSignal): Promise<void> {
    await this.stopIfIdle(server, timeoutSeconds, signal);
    this.#finalLsn = await learnFinalLsn(server, signal);
    this.#state.enter('suspended');
  }

  /** If Postgres will not start, the compute stays `suspended`, so that the caller can try again. */
  async resume(server: Server, signal: AbortSignal): Promise<void> {
    this.#state.enter('init');
    this.#finalLsn = undefined;
    let error: string | null = null;
    try {
      await startOrFallBack(server, signal);
    } catch (failure) {
      signal.throwIfAborted();
      error = server.instance.diagnose(messageOf(failure));
      if (!server.isUp) {
        count('compute_agent_resumes_total', { outcome: 'failed' });
        this.#state.enter('suspended', error);
        throw failure;
      }
    }
    count('compute_agent_resumes_total', { outcome: 'resumed' });
    this.#state.enter('running', error);
    this.#monitor.noteRunning();
  }

  /**
   * Only a running Postgres can judge and apply a spec, so a suspended compute runs for as long as that takes. It stays
   * awake if a client has begun work meanwhile.
   */
  async whileAwake<T>(server: Server, work: () => Promise<T>, signal: AbortSignal): Promise<T> {
    if (this.#state.current !== 'suspended') return work();
    await this.resume(server, signal);
    try {
      return await work();
    } finally {
      if (!signal.aborted) await this.suspend(server, 0, signal).catch(logStayingAwake);
    }
  }

  /** The pageservers may have moved while the compute was suspended, and Postgres cannot start without them. */
  followStorageMove(server: Server, { spec: { storage } }: ComputeConfig): void {
    const current = server.spec.storage;
    if (this.#state.current !== 'suspended' || storage.kind !== 'neon' || current.kind !== 'neon') return;
    if (storage.tenantId !== current.tenantId || storage.timelineId !== current.timelineId) return;
    server.accept({ ...server.wanted, spec: { ...server.spec, storage } });
  }
}

export function logStayingAwake(error: unknown): void {
  log[error instanceof NotIdleError ? 'info' : 'warn'](`staying awake: ${messageOf(error)}`);
}
