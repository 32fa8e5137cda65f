import type { Admin } from '../postgres/admin.ts';
import { BatchError, describeSqlError, type Session } from '../postgres/session.ts';
import { codeOf, messageOf } from '../system/errors.ts';
import { withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { maskSecrets } from '../telemetry/secrets.ts';
import { span } from '../telemetry/tracing.ts';
import { namingBlockers } from './blockers.ts';
import { inParallel } from './in-parallel.ts';
import type { CatalogPlan, Job, Outcome, Step } from './types.ts';

/** Long, because copying a template or building an extension's indexes is. A wait for a lock ends far sooner. */
const JOB_TIMEOUT_MS = 3_600_000;
const MOST_STEPS_NAMED = 20;
const MOST_STATEMENTS_TRACED = 100;

const WORTH_A_RETRY = { lockTimeout: '55P03', deadlock: '40P01' };

class StepError extends Error {
  constructor(step: Step, cause: unknown) {
    super(`${step.description} failed: ${describeSqlError(cause).replace(/\.$/, '')}`, { cause });
  }
}

/**
 * Stops at the first failure that a job is not allowed. The error names the step, Postgres's reason, and the steps that
 * stay done. A delete is tried again after each lock timeout for `lockPatienceMs`.
 */
export async function executePlan(
  admin: Admin,
  plan: CatalogPlan,
  signal: AbortSignal,
  lockPatienceMs = 0,
): Promise<Outcome> {
  const outcome: Outcome = { troubled: new Set(), leftDeltasUndone: false, warnings: [] };
  const done: Step[][] = [];
  const onDone = (steps: Step[]): void => {
    done.push(steps);
    log.info({ steps: steps.length }, `catalog: ${summarize(steps)}`);
  };
  const run = async (job: Job): Promise<void> => {
    const { databases = [], mayFail = false } = job;
    try {
      if (databases.some((name) => outcome.troubled.has(name))) {
        outcome.warnings.push({ path: '', message: `left for later: ${summarize(job.steps)}` });
      } else await outwaitLocks(job, mayFail ? 0 : lockPatienceMs, () => runJob(admin, job, signal, onDone));
    } catch (error) {
      if (!mayFail || signal.aborted) throw error;
      for (const name of databases) outcome.troubled.add(name);
      outcome.leftDeltasUndone ||= deletesOrRenames(job);
      outcome.warnings.push({ path: '', message: describeSqlError(error) });
    }
  };
  try {
    for (const stage of plan.stages) await inParallel(stage, admin.concurrency, run);
  } catch (error) {
    signal.throwIfAborted();
    const remains = done.length > 0 ? `Already done: ${summarize(done.flat())}` : 'No earlier step was applied';
    throw new Error(`${describeSqlError(error)}. ${remains}`, { cause: error });
  }
  outcome.warnings.push(...((await plan.finish?.(outcome)) ?? []));
  return outcome;
}

function deletesOrRenames({ steps }: Job): boolean {
  return steps.some(({ action }) => /^(release_role|drop_|rename_)/.test(action));
}

/** A delete has no other way to finish, so it outwaits a user's transaction. */
async function outwaitLocks(job: Job, patienceMs: number, attempt: () => Promise<void>): Promise<void> {
  const giveUpAt = performance.now() + (deletesOrRenames(job) ? patienceMs : 0);
  for (;;) {
    try {
      await attempt();
      return;
    } catch (error) {
      const code = error instanceof StepError ? codeOf(error.cause) : undefined;
      if (!Object.values(WORTH_A_RETRY).includes(code ?? '') || performance.now() > giveUpAt) throw error;
      log.warn(`trying again: ${messageOf(error)}`);
    }
  }
}

async function runJob(admin: Admin, job: Job, signal: AbortSignal, onDone: (steps: Step[]) => void): Promise<void> {
  let [current] = job.steps;
  const runTogether = async (session: Session): Promise<void> => {
    const statements = job.steps.flatMap(({ sql }) => sql);
    try {
      await traced(job.steps, statements, () => session.batch(statements));
    } catch (error) {
      if (error instanceof BatchError)
        current = job.steps.flatMap((step) => step.sql.map(() => step))[error.index] ?? current;
      throw error;
    }
    onDone(job.steps);
  };
  const runOneByOne = async (session: Session): Promise<void> => {
    for (const step of job.steps) {
      current = step;
      await traced([step], step.sql, async () => {
        for (const statement of step.sql) await session.batch([statement]);
      });
      onDone([step]);
    }
  };
  try {
    await withDeadline('the step', JOB_TIMEOUT_MS, signal, (limit) =>
      admin.use(current.database, limit, (session) =>
        namingBlockers(admin, session, () => (job.isAtomic ? runTogether(session) : runOneByOne(session))),
      ),
    );
  } catch (error) {
    throw new StepError(current, error);
  }
}

/** Steps that go to Postgres in one message can only be timed as one. */
function traced(steps: Job['steps'], statements: string[], work: () => Promise<void>): Promise<void> {
  const [{ action, database }] = steps;
  const attributes = (): Record<string, string | number> => ({
    'db.system.name': 'postgresql',
    'db.namespace': database,
    'db.query.summary': summarize(steps),
    'db.query.text': maskSecrets(statements.slice(0, MOST_STATEMENTS_TRACED).join(';\n')),
    'db.operation.batch.size': statements.length,
  });
  return span(steps.every((step) => step.action === action) ? action : 'catalog_transaction', attributes, work);
}

function summarize(steps: Step[]): string {
  const named = steps.slice(0, MOST_STEPS_NAMED).map(({ description }) => description);
  return [...named, ...(steps.length > named.length ? [`and ${steps.length - named.length} more`] : [])].join('; ');
}
