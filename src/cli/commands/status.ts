import { isServing } from '../../api/serving.ts';
import { renderStatus } from '../terminal/status-view.ts';
import { EXIT } from './exit-codes.ts';
import { type AgentFlags, findAgent } from './find-agent.ts';
import type { Outcome } from './outcome.ts';

export async function status(flags: AgentFlags): Promise<Outcome> {
  const agent = findAgent(flags);
  const [current, activity, start] = await Promise.all([agent.status(), agent.activity(), agent.startMetrics()]);
  return {
    json: { ...current, activity, start },
    text: (paint) => renderStatus({ status: current, activity, start }, paint, Date.now()),
    exitCode: isServing(current.status) ? EXIT.done : EXIT.no,
  };
}
