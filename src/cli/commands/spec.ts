import { type AgentFlags, findAgent } from './find-agent.ts';
import type { Outcome } from './outcome.ts';

export async function spec(flags: AgentFlags): Promise<Outcome> {
  const inForce = await findAgent(flags).spec();
  return { json: inForce, text: () => JSON.stringify(inForce, null, 2) };
}
