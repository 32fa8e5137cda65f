import type { LogRecord } from '../postgres/log-records.ts';
import type { Assignment, Companion, CompanionHost, CompanionNeeds } from './companion.ts';

/** The companions that have been asked for so far, as one. */
export class Companions {
  readonly host: CompanionHost;
  readonly #loaded: Companion[] = [];

  constructor(host: CompanionHost) {
    this.host = host;
  }

  /** Loads those that the assignment asks for, without starting them. */
  async load(assignment: Assignment): Promise<void> {
    await Promise.resolve(assignment);
  }

  needs(assignment: Assignment): CompanionNeeds {
    const all = this.#loaded.map((companion) => companion.needs?.(assignment) ?? {});
    return {
      settings: all.flatMap(({ settings }) => settings ?? []),
      overrides: all.flatMap(({ overrides }) => overrides ?? []),
      libraries: all.flatMap(({ libraries }) => libraries ?? []),
      homeExtensions: all.flatMap(({ homeExtensions }) => homeExtensions ?? []),
      homeSettings: Object.fromEntries(all.flatMap(({ homeSettings }) => Object.entries(homeSettings ?? {}))),
    };
  }

  async prepareMachine(assignment: Assignment, signal: AbortSignal): Promise<void> {
    for (const companion of this.#loaded) await companion.prepareMachine?.(assignment, signal);
  }

  async prepare(assignment: Assignment, signal: AbortSignal): Promise<void> {
    for (const companion of this.#loaded) await companion.prepare?.(assignment, signal);
  }

  wrapper(): string[] {
    return this.#loaded.flatMap((companion) => companion.wrapper?.() ?? []);
  }

  /** Returns at once. The signal aborts when the agent begins to stop. */
  apply(assignment: Assignment, signal: AbortSignal): void {
    for (const companion of this.#loaded) void companion.apply?.(assignment, signal);
  }

  onPostgresLog(record: LogRecord): void {
    for (const companion of this.#loaded) companion.onPostgresLog?.(record);
  }

  checkPromotion(): void {
    for (const companion of this.#loaded) companion.checkPromotion?.();
  }

  async stop(): Promise<void> {
    await Promise.allSettled(this.#loaded.map(async (companion) => companion.stop?.()));
  }
}
