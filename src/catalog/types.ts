import type { Problem } from '../spec/problems.ts';

/** What the catalog needs to know besides the spec. The storage decides most of it. */
export interface CatalogProfile {
  /** `neon` means compute_ctl's end state and bookkeeping; `stock` means only what the spec asks for. */
  flavour: 'neon' | 'stock';
  privilegedRole: string;
  /** Subscriptions are dropped once for each value of this: Neon's timeline, or the data directory's own id. */
  timeline: string;
  /** The libraries that the running Postgres has preloaded. */
  preloadedLibraries: string[];
  /** Extensions that companions need in the maintenance database. */
  maintenanceDbExtensions: string[];
  /** Settings that companions need on the maintenance database, as by `ALTER DATABASE … SET`. */
  maintenanceDbSettings: Record<string, string>;
}

/** One change to the catalog. */
export interface Step {
  /** Such as `create_role` or `drop_database`. */
  action: string;
  /** The name of the role, database or extension. */
  target: string;
  /** A line for people, such as `create role "app"`. It holds no secret. */
  description: string;
  /** The database to run it in. */
  database: string;
  /** Single statements. They may hold password verifiers: mask them before showing them. */
  sql: string[];
}

/** Steps that share one connection, so all are in the same database. */
export interface Job {
  steps: [Step, ...Step[]];
  /** One transaction and one round trip. Otherwise each statement commits on its own. */
  isAtomic: boolean;
  /** The users' databases that it depends on. It is left out once a job of any of them has failed. */
  databases?: string[];
  /** A failure may be the doing of a database's owner, and is only a warning. */
  mayFail?: boolean;
}

/** Jobs that may run at the same time. The next stage begins once all have succeeded. */
export type Stage = Job[];

export interface CatalogPlan {
  /** In order. Empty if the catalog already matches. */
  steps: Step[];
  /** The same steps, as they are run. */
  stages: Stage[];
  warnings: Problem[];

  /** Call once the stages have run. Gives more warnings. */
  finish?: (outcome: Outcome) => Promise<Problem[]>;
}

/** What came of a plan that was not stopped by an error. */
export interface Outcome {
  /** The databases in which a job failed that was allowed to. */
  troubled: Set<string>;
  /** Among those jobs was a delete or a rename. */
  leftDeltasUndone: boolean;
  warnings: Problem[];
}
