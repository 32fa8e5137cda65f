import type { UnappliedSetting } from '../api/status.ts';
import type { CompanionNeeds } from '../companions/companion.ts';
import type { Setting } from '../spec/conf-text.ts';
import type { ComputeConfig, Spec } from '../spec/spec.ts';
import type { CatalogOverrides } from '../storage/run-mode.ts';
import { revertSettings } from './configuration.ts';

/** What the spec and its companions ask of Postgres, before the run mode adds its own settings. */
export interface ChosenSettings {
  spec: Spec;
  companions: CompanionNeeds;
}

/** What Postgres last started with, and so can start with again. */
export interface LastStart {
  chosen: ChosenSettings;
  /** All of postgresql.conf, and of postgresql.auto.conf. */
  settings: Setting[];
  autoSettings: Setting[];
}

/** Settings that run as they did at an earlier start, because Postgres would not start with the wanted ones. */
export interface Fallback {
  names: ReadonlySet<string>;
  earlier: ChosenSettings;
  differences: UnappliedSetting[];
}

/**
 * The one owner of what is wanted and what is applied. What is wanted only moves forward, by `accept`. A fallback
 * never touches it, and so can never bring back a role, a password, an access rule or a mode.
 */
export class ConfigurationState {
  #wanted: ComputeConfig;
  #overrides: CatalogOverrides;
  #fallback: Fallback | undefined;
  #lastStart: LastStart | undefined;
  #hasUnfinishedDeltas = false;
  #warnings: string[] = [];

  constructor(first: ComputeConfig) {
    const { managesCatalog, dropSubscriptionsBeforeStart } = first.spec;
    this.#wanted = first;
    this.#overrides = { liftsSizeLimit: managesCatalog, disablesSubscribers: dropSubscriptionsBeforeStart };
  }

  get wanted(): ComputeConfig {
    return this.#wanted;
  }

  get overrides(): CatalogOverrides {
    return this.#overrides;
  }

  get fallback(): Fallback | undefined {
    return this.#fallback;
  }

  get lastStart(): LastStart | undefined {
    return this.#lastStart;
  }

  /** The spec's delta operations failed part of the way, so neither it nor the one before describes the catalog. */
  get hasUnfinishedDeltas(): boolean {
    return this.#hasUnfinishedDeltas;
  }

  /** What the latest start or reconfiguration could not do. */
  get warnings(): string[] {
    return this.#warnings;
  }

  /** A config has passed every check. All of its settings get their chance, so a fallback ends. */
  accept(next: ComputeConfig): void {
    this.#wanted = next;
    this.#fallback = undefined;
  }

  useFallback(fallback: Fallback | undefined): void {
    this.#fallback = fallback;
  }

  noteStart(start: LastStart): void {
    this.#lastStart = start;
  }

  noteWarnings(warnings: string[]): void {
    this.#warnings = warnings;
  }

  beginCatalogChange({ liftsSizeLimit, hasDeltas }: { liftsSizeLimit: boolean; hasDeltas: boolean }): void {
    this.#overrides = { ...this.#overrides, liftsSizeLimit };
    this.#hasUnfinishedDeltas = hasDeltas;
  }

  endCatalogChange({ hasSucceeded }: { hasSucceeded: boolean }): void {
    const { managesCatalog, dropSubscriptionsBeforeStart } = this.#wanted.spec;
    const hasDroppedSubscriptions = hasSucceeded && managesCatalog && dropSubscriptionsBeforeStart;
    const disablesSubscribers = this.#overrides.disablesSubscribers && !hasDroppedSubscriptions;
    this.#overrides = { liftsSizeLimit: false, disablesSubscribers };
    if (hasSucceeded) this.#hasUnfinishedDeltas = false;
  }
}

/** `wanted`, with the fallback's settings as they were before. */
export function withFallback(
  wanted: ChosenSettings,
  fallback: Omit<Fallback, 'differences'> | undefined,
): ChosenSettings {
  if (!fallback) return wanted;
  const { names, earlier } = fallback;
  const { spec, companions } = wanted;
  return {
    spec: {
      ...spec,
      baseSettings: revertSettings(spec.baseSettings, earlier.spec.baseSettings, names),
      settings: revertSettings(spec.settings, earlier.spec.settings, names),
    },
    companions: {
      ...companions,
      settings: revertSettings(companions.settings, earlier.companions.settings, names),
      overrides: revertSettings(companions.overrides, earlier.companions.overrides, names),
      libraries: names.has('shared_preload_libraries') ? earlier.companions.libraries : companions.libraries,
    },
  };
}
