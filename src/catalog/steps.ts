import { MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { quoteName, quoteText } from '../postgres/quoting.ts';
import type { Job, Step } from './types.ts';

/** The description begins with the action and its target, as in `create role "app"`, and `detail` follows. */
export function clusterStep(action: string, target: string, sql: string[], detail = ''): Step {
  const description = `${action.replaceAll('_', ' ')} ${quoteName(target)}${detail}`;
  return { action, target, description, database: MAINTENANCE_DATABASE, sql };
}

export function stepIn(database: string, action: string, target: string, sql: string[], detail = ''): Step {
  return { ...clusterStep(action, target, sql, `${detail} in database ${quoteName(database)}`), database };
}

/** A job that runs the steps as one transaction, or no job if there are none. */
export function together([first, ...rest]: Step[]): Job[] {
  return first ? [{ steps: [first, ...rest], isAtomic: true }] : [];
}

/** A job for statements that Postgres does not allow in a transaction, or no job if there are none. */
export function oneByOne([first, ...rest]: Step[]): Job[] {
  return first ? [{ steps: [first, ...rest], isAtomic: false }] : [];
}

/** A PL/pgSQL block. The body must hold no text from a spec: refer to objects by their OIDs. */
export function block(body: string): string {
  return `DO $$${body}$$`;
}

/** Like `block`, for a body that holds names or text from a spec. */
export function quotedBlock(body: string): string {
  return `DO ${quoteText(body)}`;
}

export function concerning(databases: string[], mayFail: boolean, jobs: Job[]): Job[] {
  return jobs.map((job) => ({ ...job, databases, mayFail }));
}
