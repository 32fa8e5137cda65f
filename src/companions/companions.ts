import type { LogRecord } from '../postgres/log-records.ts';
import type { ComputeConfig } from '../spec/spec.ts';
import { onAbort } from '../system/time.ts';
import type { Reading } from '../telemetry/prometheus.ts';
import {
  adminIfRunning,
  type Companion,
  type CompanionHost,
  type CompanionNeeds,
  type OtherCompanions,
  type StopReason,
} from './companion.ts';
import { keepTrying, reportFailure } from './failures.ts';
import { COMPANION_NAMES, type CompanionName, type CompanionNamed, entryOf } from './registry.ts';

interface Member {
  name: CompanionName;
  companion: Companion;
  /** Its latest `apply`, which the next one ends and waits for. */
  applying?: { config: ComputeConfig; superseded: AbortController; done: Promise<void> };
}

/** The companions that have been asked for so far, as one. */
export class Companions implements OtherCompanions {
  readonly host: CompanionHost;
  /** In the order of the registry. */
  readonly #members: Member[] = [];
  readonly #stopped = new AbortController();
  #inForce: { config: ComputeConfig; signal: AbortSignal } | undefined;
  #hasPrepared = false;

  constructor(host: CompanionHost) {
    this.host = host;
  }

  /** Starts what runs even without a spec. Returns at once. */
  begin(): void {
    if (!this.host.options.autoscaling) return;
    const { signal } = this.#stopped;
    void keepTrying('vm_monitor', signal, async () => (await this.get('vm_monitor')).begin(signal));
  }

  /** One companion, loaded now if it was not yet. */
  async get<Name extends CompanionName>(name: Name): Promise<CompanionNamed<Name>> {
    const Loaded = await entryOf(name).load();
    let member = this.#members.find((candidate) => candidate.name === name);
    if (!member) {
      member = { name, companion: new Loaded(this.host, this) };
      this.#members.push(member);
      this.#members.sort((a, b) => COMPANION_NAMES.indexOf(a.name) - COMPANION_NAMES.indexOf(b.name));
    }
    return member.companion as CompanionNamed<Name>;
  }

  /** Loads those that the config asks for, without starting them. */
  async load(config: ComputeConfig): Promise<void> {
    for (const name of COMPANION_NAMES) {
      if (entryOf(name).isAskedFor?.(config, this.host)) await this.get(name);
    }
    for (const companion of this.#all()) await companion.inspect?.();
  }

  needs(config: ComputeConfig): CompanionNeeds {
    const all = this.#all().map((companion) => companion.needs?.(config) ?? {});
    return {
      settings: all.flatMap(({ settings }) => settings ?? []),
      overrides: all.flatMap(({ overrides }) => overrides ?? []),
      libraries: all.flatMap(({ libraries }) => libraries ?? []),
      maintenanceDbExtensions: all.flatMap(({ maintenanceDbExtensions }) => maintenanceDbExtensions ?? []),
      maintenanceDbSettings: Object.fromEntries(
        all.flatMap(({ maintenanceDbSettings }) => Object.entries(maintenanceDbSettings ?? {})),
      ),
    };
  }

  async prepareMachine(config: ComputeConfig, signal: AbortSignal): Promise<void> {
    for (const companion of this.#all()) await companion.prepareMachine?.(config, signal);
  }

  async beforeEmptying(config: ComputeConfig): Promise<void> {
    for (const companion of this.#all()) await companion.beforeEmptying?.(config);
  }

  async prepare(config: ComputeConfig, signal: AbortSignal): Promise<void> {
    this.#hasPrepared = true;
    for (const companion of this.#all()) await companion.prepare?.(config, signal);
    if (adminIfRunning(this.host)) return;
    for (const member of this.#members) {
      if (member.companion.servesClients) this.#applyTo(member, config, this.#stopped.signal);
    }
  }

  wrapper(): string[] {
    return this.#all().flatMap((companion) => companion.wrapper?.() ?? []);
  }

  /** Returns at once. The signal aborts when the agent begins to stop. */
  apply(config: ComputeConfig, signal: AbortSignal): void {
    this.#inForce = { config, signal };
    for (const member of this.#members) {
      const hasItAlready = member.companion.servesClients && member.applying?.config === config;
      if (!hasItAlready) this.#applyTo(member, config, signal);
    }
  }

  certificateChanged(): void {
    if (!this.#inForce) return;
    const { config, signal } = this.#inForce;
    for (const member of this.#members) if (member.companion.usesCertificate) this.#applyTo(member, config, signal);
  }

  onPostgresLog(record: LogRecord): void {
    for (const { companion } of this.#members) companion.onPostgresLog?.(record);
  }

  checkPromotion(): void {
    for (const companion of this.#all()) companion.checkPromotion?.();
  }

  /** Their part of `/metrics`. */
  async readings(): Promise<Reading[]> {
    await this.get('installed_extensions');
    return (await this.#askAll((companion) => companion.readings?.())).flatMap((readings) => readings ?? []);
  }

  async stop(reason: StopReason = 'terminated'): Promise<void> {
    if (this.#stopped.signal.aborted) return;
    this.#stopped.abort(new Error('the agent is stopping'));
    for (const { applying } of this.#members) applying?.superseded.abort(this.#stopped.signal.reason);
    // Until then the data directory may be someone else's.
    if (this.#hasPrepared) await this.get('core_dumps');
    await this.#askAll((companion) => companion.stop?.(reason));
  }

  #all(): Companion[] {
    return this.#members.map(({ companion }) => companion);
  }

  /** All at once. One that fails is reported, and answers undefined. */
  #askAll<T>(ask: (companion: Companion) => T | Promise<T>): Promise<(T | undefined)[]> {
    const answers = this.#members.map(async ({ name, companion }) => {
      try {
        return await ask(companion);
      } catch (error) {
        reportFailure(name, error);
        return undefined;
      }
    });
    return Promise.all(answers);
  }

  #applyTo(member: Member, config: ComputeConfig, signal: AbortSignal): void {
    if (this.#stopped.signal.aborted) return;
    const previous = member.applying;
    previous?.superseded.abort(new Error('a newer config has come'));

    const superseded = new AbortController();
    const run = async (): Promise<void> => {
      await previous?.done;
      const release = onAbort(signal, () => superseded.abort(signal.reason));
      await keepTrying(member.name, superseded.signal, () => member.companion.apply?.(config, superseded.signal));
      release();
    };
    if (member.companion.apply) member.applying = { config, superseded, done: run() };
  }
}
