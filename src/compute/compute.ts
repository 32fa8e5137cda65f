import { EventEmitter } from 'node:events';
import { ActivityMonitor } from '../activity/monitor.ts';
import type { Activity } from '../api/activity.ts';
import type { Plan, Promoted, TerminateMode } from '../api/operations.ts';
import type { State, Status } from '../api/status.ts';
import { Companions } from '../companions/companions.ts';
import type { CompanionOptions } from '../companions/options.ts';
import type { Admin } from '../postgres/admin.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import type { Installation } from '../postgres/installation.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import type { Lsn } from '../spec/lsn.ts';
import type { ComputeConfig, Spec, TlsFiles } from '../spec/spec.ts';
import { TransferProgress } from '../storage/progress.ts';
import { messageOf } from '../system/errors.ts';
import { Scheduler } from '../system/scheduler.ts';
import { settlesWithin } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { rememberSecret } from '../telemetry/secrets.ts';
import { StartMetrics } from '../telemetry/start-metrics.ts';
import { noAttributes, span, type TraceParent } from '../telemetry/tracing.ts';
import { repairDrift } from './apply-catalog.ts';
import { dryRun, planOfStart } from './dry-run.ts';
import { FirstStart, type FirstStartParts } from './first-start.ts';
import { type Ending, Lifecycle } from './lifecycle.ts';
import { promote } from './promote.ts';
import { concernsMonitor, reconfigure } from './reconfigure.ts';
import { restart } from './restart.ts';
import type { Server } from './server.ts';
import { REMOTE_PAGES_WAIT_MS } from './settings.ts';
import { afterStart } from './start.ts';
import { StateMachine, WrongStateError } from './states.ts';
import { describeCompute } from './status.ts';
import { NotIdleError } from './suspend.ts';
import { logStayingAwake, Suspension } from './suspension.ts';
import { tearDown } from './terminate.ts';

export interface ComputeSetup extends Pick<FirstStartParts, 'instance' | 'options' | 'waitsForSpec' | 'beforeStart'> {
  companionOptions: CompanionOptions;
  /** From the first config. A later one that names none leaves them in force. */
  tls: TlsFiles | undefined;
}

interface ComputeEvents {
  /** The state or its error has changed. */
  status: [];
  /** The activity monitor has had a look. */
  check: [];
  /** Postgres has been spawned. */
  launch: [];
  /** The start is over. */
  running: [];
  ending: [Ending];
}

/** One compute: what can be asked of it, and in which state. The sequences themselves are in the files beside this. */
export class Compute extends EventEmitter<ComputeEvents> {
  readonly options: AgentOptions;
  readonly dataDir: DataDir;
  readonly installation: Installation;
  readonly companions: Companions;
  readonly metrics = new StartMetrics();
  readonly scheduler = new Scheduler((job, reason) => log.warn({ job }, `${job} failed: ${reason}`));
  /** How long the latest reconfiguration took. */
  lastApplyMs: number | undefined;
  readonly #setup: ComputeSetup;

  readonly #progress = new TransferProgress();
  readonly #state = new StateMachine(() => this.emit('status'));
  readonly #monitor = new ActivityMonitor(() => this.emit('check'));
  readonly #suspension = new Suspension(this.#state, this.#monitor);
  readonly #lifecycle: Lifecycle;
  /** The error of the latest failed `follow`, which a later one that finds nothing to do clears. */
  #followError: string | null = null;
  readonly #firstStart: FirstStart;
  #promotion: Promise<Promoted> | undefined;

  constructor(setup: ComputeSetup) {
    super();
    this.setMaxListeners(0);
    this.#setup = setup;
    const { instance } = setup;
    const { metrics, scheduler } = this;
    this.options = setup.options;
    this.dataDir = instance.dataDir;
    this.installation = instance.installation;
    const companions = (this.companions = new Companions({
      options: setup.companionOptions,
      dataDir: instance.dataDir,
      installation: instance.installation,
      scheduler,
      metrics,
      admin: () => this.#started().admin,
      reloadPostgres: () => this.#server?.reload(),
    }));
    this.#lifecycle = new Lifecycle(
      this.#state,
      (plan) => tearDown({ instance, companions, scheduler, server: () => this.#server }, plan),
      (ending) => this.emit('ending', ending),
    );
    this.#firstStart = new FirstStart({
      ...{ ...setup, metrics, companions, progress: this.#progress, state: this.#state, monitor: this.#monitor },
      fail: (reason, ending) => this.#fail(reason, ending),
      onLaunch: () => this.emit('launch'),
      onStopped: () => void this.terminate('immediate'),
    });
    if (this.options.autoSuspends) this.#suspendWhenIdle();
  }

  get state(): State {
    return this.#state.current;
  }

  get spec(): Spec | undefined {
    return this.#firstStart.spec;
  }

  /** Whether clients can connect. It holds through a reconfiguration, but not through a restart. */
  get isReady(): boolean {
    return this.#state.isServing && !this.#lifecycle.signal.aborted && this.#started().isUp;
  }

  status(): Status {
    return describeCompute({
      firstStart: this.#firstStart,
      state: this.#state,
      monitor: this.#monitor,
      progress: this.#progress,
    });
  }

  activity(): Activity {
    return this.#monitor.report(this.spec?.suspendTimeoutSeconds, this.state === 'running');
  }

  downtime(): { currentMs: number; totalMs: number } {
    return this.#monitor.downtime();
  }

  requireRunning(): { admin: Admin; spec: Spec } {
    if (!this.isReady) throw new WrongStateError(this.state);
    return this.#started();
  }

  /** Starts an empty compute, or reconfigures one that is running or suspended. */
  async configure(next: ComputeConfig, parent?: TraceParent): Promise<void> {
    this.#state.require('empty', 'running', 'suspending', 'suspended');
    await this.#lifecycle.queue((signal) => this.#apply(next, signal, parent));
  }

  /** Like `configure`, but waits its turn in any state, and reports a failure in the status. */
  async follow(read: (signal: AbortSignal) => Promise<ComputeConfig | undefined>, isRefresh: boolean): Promise<void> {
    await this.#lifecycle.queue(async (signal) => {
      try {
        if (isRefresh && this.state === 'running') this.#state.enter('refresh_configuration_pending');
        const next = await read(signal);
        if (next) await this.#apply(next, signal);
        else if (this.state === 'refresh_configuration_pending') {
          this.#state.enter('running', this.#state.error === this.#followError ? null : this.#state.error);
        }
      } catch (error) {
        signal.throwIfAborted();
        log.error(`the new config is not in force: ${messageOf(error)}`);
        if (this.state === 'refresh_configuration_pending') this.#state.enter('running', messageOf(error));
        else this.#state.report(messageOf(error));
        this.#followError = this.#state.error;
      }
    });
  }

  async plan(next: ComputeConfig): Promise<Plan> {
    this.#state.require('empty', 'running', 'suspending', 'suspended');
    return this.#lifecycle.queue(async (signal) => {
      const server = this.#server;
      if (!server) return planOfStart(this.#setup.instance, this.options, next.spec);
      return this.#suspension.whileAwake(server, () => dryRun(server, this.#complete(next), signal), signal);
    });
  }

  /** Leaves the state as it is, so that a `/configure` meanwhile waits its turn instead of being turned away. */
  async repairDrift(): Promise<void> {
    await this.#lifecycle.queue(async (signal) => {
      if (this.state === 'running') await repairDrift(this.#started(), signal);
    });
  }

  async restart(): Promise<void> {
    this.#state.require('running');
    await this.#lifecycle.queue((signal) => this.#change('configuration', (server) => restart(server, signal)));
  }

  /** A second call joins the first, also after it has succeeded. */
  async promote(primary: ComputeConfig, walFlushLsn: Lsn | undefined): Promise<Promoted> {
    if (!this.#promotion) this.#state.require('running');
    this.#promotion ??= this.#lifecycle
      .queue((signal) =>
        this.#change('configuration', (server) => promote(server, this.#complete(primary), walFlushLsn, signal)),
      )
      .catch((error: unknown) => {
        this.#promotion = undefined;
        throw error;
      });
    return this.#promotion;
  }

  /** Stops Postgres if it is idle and keeps the agent, or throws a `NotIdleError`. Gives the final LSN. */
  async suspend(): Promise<Lsn | undefined> {
    await this.#whenIdle((server, signal) =>
      this.#suspension.suspend(server, server.spec.suspendTimeoutSeconds, signal),
    );
    return this.#suspension.finalLsn;
  }

  /** Resolves once the compute is running, whether or not it had to be started. */
  async resume(): Promise<void> {
    await this.#lifecycle.queue(async (signal) => {
      this.#state.require('running', 'suspended');
      if (this.state === 'suspended') await this.#suspension.resume(this.#started(), signal);
    });
  }

  async terminate(mode: TerminateMode, exitCode = 0): Promise<Lsn | undefined> {
    return (await this.#lifecycle.terminate(mode, exitCode)) ?? this.#suspension.finalLsn;
  }

  /** For a signal, whose sender does not wait long and reads no LSN. */
  terminateInHaste(reason: unknown): Promise<Lsn | undefined> {
    this.#lifecycle.hurry(reason);
    return this.terminate('immediate');
  }

  /** A termination, unless Postgres runs and is not idle: then it throws a `NotIdleError`. */
  async terminateIfIdle(mode: TerminateMode): Promise<Lsn | undefined> {
    const isOver = this.state === 'empty' || this.#lifecycle.signal.aborted;
    if (!isOver) {
      const stop = (server: Server, signal: AbortSignal): Promise<void> =>
        this.#suspension.stopIfIdle(server, server.spec.suspendTimeoutSeconds, signal);
      // Begun within the same turn, so that no /resume can come between the stop and the termination.
      await this.#whenIdle(stop, () => void this.terminate(mode));
    }
    return this.terminate(mode);
  }

  /** A compute that is starting or being changed is not idle, and says so at once. */
  async #whenIdle(stop: (server: Server, signal: AbortSignal) => Promise<void>, then?: () => void): Promise<void> {
    if (this.state !== 'running' && (this.#state.isServing || this.state === 'init')) {
      throw new NotIdleError(this.activity());
    }
    await this.#lifecycle.queue(async (signal) => {
      this.#state.require('running', 'suspended');
      if (this.state === 'running') await stop(this.#started(), signal);
      then?.();
    });
  }

  #suspendWhenIdle(): void {
    let attempt: Promise<unknown> | undefined;
    this.on('check', () => {
      if (attempt || !this.activity().suspendable) return;
      attempt = this.suspend()
        .catch(logStayingAwake)
        .finally(() => (attempt = undefined));
    });
  }

  async #apply(next: ComputeConfig, signal: AbortSignal, parent?: TraceParent): Promise<void> {
    const config = this.#complete(next);
    if (this.state === 'empty') return this.#start(config, signal, parent);
    const change = (): Promise<void> => {
      const state = this.state === 'running' ? 'configuration' : 'refresh_configuration';
      return this.#change(state, (server) => reconfigure(server, config, signal), concernsMonitor(this.#started()));
    };
    this.#suspension.followStorageMove(this.#started(), config);
    await span('reconfigure', noAttributes, () => this.#suspension.whileAwake(this.#started(), change, signal), parent);
  }

  async #start(config: ComputeConfig, ended: AbortSignal, parent: TraceParent | undefined): Promise<void> {
    await this.#firstStart.run(config, ended, parent);
    this.emit('running');
    afterStart(this.#started(), ended);
  }

  #change<T>(state: State, work: (server: Server) => Promise<T>, needsCheck = (): boolean => true): Promise<T> {
    const server = this.#started();
    return this.#lifecycle.change(state, async () => {
      const began = performance.now();
      try {
        return await work(server);
      } catch (error) {
        if (!server.isUp) this.#fail(messageOf(error), { code: 1, lingers: true });
        throw error;
      } finally {
        if (needsCheck()) await this.#checkAfterChange(server);
        this.lastApplyMs = performance.now() - began;
      }
    });
  }

  /** The answer is to show what now waits for a restart. On Neon, a query hangs while a pageserver is down. */
  async #checkAfterChange({ mode }: Server): Promise<void> {
    const check = this.#monitor.check(this.#lifecycle.signal);
    await (mode.hasRemotePages ? settlesWithin(REMOTE_PAGES_WAIT_MS, check) : check);
  }

  #fail(reason: string, ending: Ending): void {
    this.#lifecycle.fail(this.#setup.instance.diagnose(reason), ending);
  }

  /** A config that names no TLS files keeps those in force. */
  #complete({ spec, tls }: ComputeConfig): ComputeConfig {
    for (const secret of spec.secrets) rememberSecret(secret);
    return { spec, tls: tls ?? this.#server?.wanted.tls ?? this.#setup.tls };
  }

  get #server(): Server | undefined {
    return this.#firstStart.server;
  }

  #started(): Server {
    if (!this.#server) throw new WrongStateError(this.state);
    return this.#server;
  }
}
