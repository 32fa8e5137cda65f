import { existsSync, realpathSync } from 'node:fs';
import type { Plan } from '../../api/operations.ts';
import { planInstance } from '../../compute/instance.ts';
import { DataDir } from '../../postgres/data-dir.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { readDocument } from '../../spec/document-text.ts';
import { resolveConfig } from '../../spec/parse.ts';
import { refuse } from '../../spec/problems.ts';
import { UNREAD } from '../../spec/references.ts';
import { renderPlan } from '../terminal/plan-view.ts';
import { CommandError, EXIT } from './exit-codes.ts';
import { type AgentFlags, findAgent } from './find-agent.ts';
import type { Outcome } from './outcome.ts';
import { withValidSpecFile } from './spec-file.ts';

export interface PlanFlags extends AgentFlags {
  sql?: boolean;
  exitCode?: boolean;
  check?: boolean;
  adopt?: boolean;
  pgbin?: string;
}

export function plan(file: string, flags: PlanFlags): Promise<Outcome> {
  return withValidSpecFile(file, async (bytes) => {
    const dryRun = flags.adopt ? await planWithoutAgent(bytes, flags) : await findAgent(flags).plan(bytes);
    return {
      json: dryRun,
      text: (paint) => renderPlan(dryRun, paint, { showSql: flags.sql ?? false }),
      warnings: dryRun.warnings,
      exitCode: (flags.exitCode ?? flags.check) && dryRun.steps.length > 0 ? EXIT.no : EXIT.done,
    };
  });
}

async function planWithoutAgent(bytes: Buffer, { pgdata, pgbin }: PlanFlags): Promise<Plan> {
  if (pgdata === undefined || !existsSync(pgdata))
    throw new CommandError(EXIT.badInput, "--adopt needs the cluster's directory in --pgdata");
  const { path, user, installation } = planInstance({ pgdata, pgbin, runAs: undefined });
  const spec = resolveConfig(readDocument(bytes).value, UNREAD).spec ?? refuse('spec', 'is required');
  const { planAdoption } = await import('../../compute/adoption-plan.ts');
  return planAdoption(new DataDir(realpathSync(path), user), installation, spec, DEFAULT_ADMIN);
}
