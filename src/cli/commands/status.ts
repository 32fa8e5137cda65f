import { isServing } from '../../api/serving.ts';
import type { State } from '../../api/status.ts';
import { until, withDeadline } from '../../system/time.ts';
import { renderStatus } from '../terminal/status-view.ts';
import { EXIT } from './exit-codes.ts';
import { type AgentFlags, findAgent } from './find-agent.ts';
import { exitCodeOf, type Outcome } from './outcome.ts';

const AGENT_APPEARS_WITHIN_MS = 10_000;
const START_TIMEOUT_SECONDS = 3600;
const STARTING: State[] = ['configuration_pending', 'init'];

export async function status(flags: AgentFlags & { wait?: boolean }): Promise<Outcome> {
  if (flags.wait) await waitForStart(flags);
  const agent = findAgent(flags);
  const [current, activity, start] = await Promise.all([agent.status(), agent.activity(), agent.startMetrics()]);
  return {
    json: { ...current, activity, start },
    text: (paint) => renderStatus({ status: current, activity, start }, paint, Date.now()),
    exitCode: isServing(current.status) ? EXIT.done : EXIT.no,
  };
}

/** For scripts that have just put an agent in the background. One that refused its spec never appears. */
async function waitForStart(flags: AgentFlags): Promise<void> {
  const giveUpOnAbsenceAt = performance.now() + AGENT_APPEARS_WITHIN_MS;
  const hasEnded = async (): Promise<boolean> => {
    try {
      return !STARTING.includes((await findAgent(flags).status()).status);
    } catch (error) {
      if (exitCodeOf(error) === EXIT.noAgent && performance.now() < giveUpOnAbsenceAt) return false;
      throw error;
    }
  };
  const timeoutMs = (flags.timeout ?? START_TIMEOUT_SECONDS) * 1000;
  await withDeadline('waiting for the start', timeoutMs, undefined, (limit) => until(hasEnded, limit));
}
