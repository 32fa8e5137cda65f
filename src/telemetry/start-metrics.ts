import { span } from './tracing.ts';

/** The parts of a start, in order. They do not overlap, so they add up to `total_startup_ms`. */
export const START_PHASES = [
  'prepare_ms',
  'initdb_ms',
  'import_ms',
  'sync_sk_check_ms',
  'sync_safekeepers_ms',
  'basebackup_ms',
  'companions_ms',
  'write_config_ms',
  'start_postgres_ms',
  'recovery_ms',
  'config_ms',
] as const;

export const START_FIGURES = [
  ...START_PHASES,
  'total_startup_ms',
  'wait_for_spec_ms',
  'pageserver_connect_micros',
  'basebackup_bytes',
  'load_ext_ms',
  'num_ext_downloaded',
  'largest_ext_size',
  'total_ext_download_size',
] as const;

export type StartPhase = (typeof START_PHASES)[number];
export type StartFigure = (typeof START_FIGURES)[number];

/** What `/metrics.json` reports. */
export class StartMetrics {
  readonly #figures = new Map<StartFigure, number>();

  get(figure: StartFigure): number {
    return this.#figures.get(figure) ?? 0;
  }

  set(figure: StartFigure, value: number): void {
    this.#figures.set(figure, value);
  }

  add(figure: StartFigure, value: number): void {
    this.set(figure, this.get(figure) + value);
  }

  /** For a start that begins again from nothing. */
  clear(): void {
    this.#figures.clear();
  }

  /** Times and traces one phase. A phase that runs twice is added up, until the start is over. */
  async phase<T>(phase: StartPhase, work: () => T | Promise<T>): Promise<T> {
    const began = performance.now();
    try {
      return await span(
        phase.replace(/_ms$/, ''),
        () => ({}),
        async () => work(),
      );
    } finally {
      if (!this.#figures.has('total_startup_ms')) this.add(phase, performance.now() - began);
    }
  }

  toJSON(): Record<StartFigure, number> {
    const entries = START_FIGURES.map((figure) => [figure, Math.round(this.get(figure))]);
    return Object.fromEntries(entries) as Record<StartFigure, number>;
  }
}
