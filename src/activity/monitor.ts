import type { Activity } from '../api/activity.ts';
import type { Admin } from '../postgres/admin.ts';
import type { RecoveryState } from '../postgres/recovery.ts';
import type { Session } from '../postgres/session.ts';
import { settingsPendingRestart } from '../postgres/settings-checks.ts';
import { messageOf } from '../system/errors.ts';
import { sleep } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { databasesUsed, latestActivity, type LastActivity } from './judge.ts';
import { type DatabaseStatistics, type Sample, takeSample } from './sample.ts';

const CHECK_EVERY_MS = 500;
/** A check that hangs takes a while to fail. An older sample than this is no ground for suspending. */
const STALE_AFTER_MS = 2000;

export interface Watched {
  /** Throws while Postgres is down. */
  readonly admin: Admin;
}

/** Looks at Postgres twice a second, and remembers what it saw. */
export class ActivityMonitor {
  pendingRestart: string[] = [];
  readonly #onCheck: () => void;
  #watched: Watched | undefined;
  #sample: Sample | undefined;
  #statistics: DatabaseStatistics[] | undefined;
  #latest: LastActivity | undefined;
  #lastActive: string | null = null;
  #runningSince: number | undefined;
  /** These two are on the monotonic clock. */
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
    return this.#sample?.recovery;
  }

  /** Resolves after the first check, which later ones are compared with. The rest go on until the signal aborts. */
  async begin(watched: Watched, signal: AbortSignal): Promise<void> {
    this.#watched = watched;
    this.#lastSeenAt = performance.now();
    await this.check(signal);
    this.#keepChecking(signal).catch(() => undefined);
  }

  /** Never throws: a failure is downtime. */
  async check(signal: AbortSignal): Promise<void> {
    try {
      const admin = this.#watched?.admin;
      await admin?.observe(signal, (session) => this.#look(session, admin));
    } catch (error) {
      if (signal.aborted) return;
      if (this.#downSince === undefined) log.warn(`the activity monitor cannot see Postgres: ${messageOf(error)}`);
      this.#downSince ??= this.#lastSeenAt;
    }
    this.#onCheck();
  }

  downtime(): { currentMs: number; totalMs: number } {
    const currentMs = this.#downSince === undefined ? 0 : Math.round(performance.now() - this.#downSince);
    return { currentMs, totalMs: this.#pastDowntimeMs + currentMs };
  }

  report(suspendTimeoutSeconds: number | undefined, isRunning: boolean): Activity {
    const isFresh = performance.now() - this.#lastSeenAt < STALE_AFTER_MS;
    const sample = isFresh && this.#downSince === undefined ? this.#sample : undefined;
    const idleSince = this.#latest?.at ?? this.#runningSince;
    const idleSeconds = idleSince === undefined ? null : Math.max(0, Date.now() - idleSince) / 1000;
    const hasIdledLongEnough = (idleSeconds ?? 0) >= (suspendTimeoutSeconds ?? Infinity);
    return {
      last_active: this.#lastActive,
      last_active_cause: this.#latest?.cause ?? null,
      keeping_awake: sample?.busy ?? [],
      idle_seconds: idleSeconds,
      suspend_timeout_seconds: suspendTimeoutSeconds === Infinity ? -1 : (suspendTimeoutSeconds ?? null),
      sees_postgres: sample !== undefined,
      suspendable: isRunning && sample?.busy.length === 0 && hasIdledLongEnough,
    };
  }

  /** The idle time of a compute that nobody has used counts from here, however long its start took. */
  noteRunning(): void {
    this.#runningSince = Date.now();
  }

  async #keepChecking(signal: AbortSignal): Promise<void> {
    for (;;) {
      await sleep(CHECK_EVERY_MS, signal);
      await this.check(signal);
    }
  }

  async #look(session: Session, { agentSessions }: Admin): Promise<void> {
    const previous = this.#sample;
    const sample = await takeSample(session, previous);
    if (previous && sample.settingsLoadedAt !== previous.settingsLoadedAt) {
      this.pendingRestart = await settingsPendingRestart(session);
    }
    const used =
      this.#statistics && sample.statistics && databasesUsed(this.#statistics, sample.statistics, agentSessions);
    agentSessions.forgetOld();
    this.#statistics = sample.statistics ?? this.#statistics;
    this.#sample = sample;
    this.#note(latestActivity(sample, used ?? [], Date.now()));

    if (this.#downSince !== undefined) log.info('the activity monitor sees Postgres again');
    this.#pastDowntimeMs = this.downtime().totalMs;
    this.#downSince = undefined;
    this.#lastSeenAt = performance.now();
  }

  #note(activity: LastActivity | undefined): void {
    if (!activity || activity.at <= (this.#latest?.at ?? 0)) return;
    this.#latest = activity;
    this.#lastActive = new Date(activity.at).toISOString();
  }
}
