import type { Activity, ActivityCause } from '../api/activity.ts';
import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import type { RecoveryState } from '../postgres/recovery.ts';
import type { Session } from '../postgres/session.ts';
import { settingsPendingRestart } from '../postgres/settings-checks.ts';
import type { Spec } from '../spec/spec.ts';
import { messageOf } from '../system/errors.ts';
import { onAbort } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { Judge, type Verdict } from './judge.ts';
import { type Sample, takeSample } from './sample.ts';

const CHECK_EVERY_MS = 500;
/** The client that a compute was started or resumed for goes first. */
const CHECK_AFTER_START_MS = 50;
/** A check that hangs takes a while to fail. An older sample than this is no ground for suspending. */
const STALE_AFTER_MS = 2000;
export const MOST_CAUSES_SHOWN = 20;

export interface Watched {
  /** Throws while Postgres is down. */
  readonly admin: Admin;
  readonly spec: Spec;
}

/** When a start's first check is made. The session that applies the spec spares it a second new backend. */
export type FirstCheck = 'at once' | 'at once, in the session for work' | 'in its usual turn';

interface Check {
  sample: Sample;
  busy: ActivityCause[];
  /** The run of Postgres that it saw. */
  admin: Admin;
}

/**
 * Looks at Postgres twice a second, and remembers what it saw. All its times but `lastActive` are on the monotonic
 * clock, because the wall clock jumps when a virtual machine is moved or resumed.
 */
export class ActivityMonitor {
  pendingRestart: string[] = [];
  readonly #onCheck: () => void;
  #judge = new Judge();
  #watch: { watched: Watched; signal: AbortSignal } | undefined;
  #isPaused = false;
  #hasRun = false;
  #lacksOwnSession = false;
  #check: Check | undefined;
  #lastActive: string | null = null;
  #lastCause: ActivityCause | null = null;
  #idleSince = 0;
  /** When the latest check that succeeded began, and when it ended. */
  #lookedAt = 0;
  #lastSeenAt = 0;
  #downSince: number | undefined;
  #pastDowntimeMs = 0;

  constructor(onCheck: () => void) {
    this.#onCheck = onCheck;
  }

  get lastActive(): string | null {
    return this.#lastActive;
  }

  get recovery(): RecoveryState | undefined {
    return this.#check?.sample.recovery;
  }

  /**
   * Resolves after the first check, or at once if that is to wait its usual turn, and never rejects. Idle time counts
   * from that check at the earliest. The rest go on until the signal aborts.
   */
  async begin(watched: Watched, signal: AbortSignal, first: FirstCheck): Promise<void> {
    this.#watch = { watched, signal };
    this.#judge = new Judge();
    this.#downSince = undefined;
    this.#lastSeenAt = performance.now();
    this.#lacksOwnSession = first === 'at once, in the session for work';
    if (first !== 'in its usual turn') await this.check(signal, { borrowsSession: this.#lacksOwnSession });
    this.#keepChecking(signal);
  }

  /** Gives what it saw, and never throws: a failure is downtime. */
  async check(signal: AbortSignal, { borrowsSession = false } = {}): Promise<Sample | undefined> {
    const watched = this.#watch?.watched;
    if (!watched || this.#isPaused) return undefined;
    let sample: Sample | undefined;
    try {
      const { admin } = watched;
      const look = (session: Session): Promise<Sample | undefined> => this.#look(session, admin, watched);
      sample = await (borrowsSession ? admin.use(MAINTENANCE_DATABASE, signal, look) : admin.observe(signal, look));
    } catch (error) {
      if (signal.aborted) return undefined;
      this.#noteFailure(error);
    }
    this.#onCheck();
    return sample;
  }

  downtime(): { currentMs: number; totalMs: number } {
    const currentMs = this.#downSince === undefined ? 0 : Math.round(performance.now() - this.#downSince);
    return { currentMs, totalMs: this.#pastDowntimeMs + currentMs };
  }

  report(suspendTimeoutSeconds: number | undefined, isRunning: boolean): Activity {
    const isFresh = performance.now() - this.#lastSeenAt < STALE_AFTER_MS;
    const check = isFresh && this.#downSince === undefined ? this.#check : undefined;
    // Only time that a check has covered is known to have been idle.
    const idleSeconds = Math.max(0, Math.floor(this.#lookedAt - this.#idleSince)) / 1000;
    return {
      last_active: this.#lastActive,
      last_active_cause: this.#lastCause,
      keeping_awake: check?.busy.slice(0, MOST_CAUSES_SHOWN) ?? [],
      idle_seconds: this.#hasRun ? idleSeconds : null,
      suspend_timeout_seconds: suspendTimeoutSeconds === Infinity ? -1 : (suspendTimeoutSeconds ?? null),
      sees_postgres: check !== undefined,
      suspendable: isRunning && check?.busy.length === 0 && idleSeconds >= (suspendTimeoutSeconds ?? Infinity),
    };
  }

  /** Postgres is being stopped on purpose, so its absence is no downtime. Lasts until `noteRunning`. */
  pause(): void {
    this.#isPaused = true;
    this.#check = undefined;
    this.pendingRestart = [];
  }

  /** The idle time of a compute that nobody has used counts from here, however long its start took. */
  noteRunning(): void {
    this.#hasRun = true;
    this.#idleSince = performance.now();
    if (!this.#watch || !(this.#isPaused || this.#lacksOwnSession)) return;
    const { signal } = this.#watch;
    this.#isPaused = this.#lacksOwnSession = false;
    this.#lastSeenAt = performance.now();
    setTimeout(() => void this.check(signal), CHECK_AFTER_START_MS).unref();
  }

  #keepChecking(signal: AbortSignal): void {
    // One timer for all checks, since they are all that an idle agent spends time on.
    const timer = setTimeout(() => void this.check(signal).then(again, again), CHECK_EVERY_MS);
    const again = (): unknown => signal.aborted || timer.refresh();
    onAbort(signal, () => clearTimeout(timer));
  }

  async #look(session: Session, admin: Admin, watched: Watched): Promise<Sample | undefined> {
    const previous = this.#check;
    const lookedAt = performance.now();
    const sample = await takeSample(session, admin.majorVersion, previous?.sample);
    const hasReloaded = previous && sample.settingsLoadedAt !== previous.sample.settingsLoadedAt;
    const pendingRestart = hasReloaded ? await settingsPendingRestart(session) : this.pendingRestart;
    if (this.#isPaused) return undefined;

    const { busy, latest } = this.#judge.judge(sample, lookedAt, admin, watched.spec);
    this.pendingRestart = pendingRestart;
    this.#check = { sample, busy, admin };
    this.#lookedAt = lookedAt;
    // A client may have come and gone before the first look at this run of Postgres.
    if (latest || admin !== previous?.admin) this.#idleSince = performance.now();
    if (latest) this.#noteActivity(latest);

    if (this.#downSince !== undefined) log.info('the activity monitor sees Postgres again');
    this.#pastDowntimeMs = this.downtime().totalMs;
    this.#downSince = undefined;
    this.#lastSeenAt = performance.now();
    return sample;
  }

  #noteActivity({ at, cause }: NonNullable<Verdict['latest']>): void {
    this.#lastCause = cause;
    if (this.#lastActive === null || at > Date.parse(this.#lastActive)) this.#lastActive = new Date(at).toISOString();
  }

  #noteFailure(error: unknown): void {
    if (this.#isPaused || this.#downSince !== undefined) return;
    log.warn(`the activity monitor cannot see Postgres: ${messageOf(error)}`);
    this.#downSince = this.#lastSeenAt;
  }
}
