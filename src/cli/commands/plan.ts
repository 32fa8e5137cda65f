import { renderPlan } from '../terminal/plan-view.ts';
import { EXIT } from './exit-codes.ts';
import { type AgentFlags, findAgent } from './find-agent.ts';
import type { Outcome } from './outcome.ts';
import { withValidSpecFile } from './spec-file.ts';

export interface PlanFlags extends AgentFlags {
  sql?: boolean;
  exitCode?: boolean;
  check?: boolean;
}

export function plan(file: string, flags: PlanFlags): Promise<Outcome> {
  return withValidSpecFile(file, async (bytes) => {
    const dryRun = await findAgent(flags).plan(bytes);
    return {
      json: dryRun,
      text: (paint) => renderPlan(dryRun, paint, { showSql: flags.sql ?? false }),
      warnings: dryRun.warnings,
      exitCode: (flags.exitCode ?? flags.check) && dryRun.steps.length > 0 ? EXIT.no : EXIT.done,
    };
  });
}
