import { MASK } from '../../telemetry/secrets.ts';
import { type AgentFlags, findAgent } from './find-agent.ts';
import type { Outcome } from './outcome.ts';

export async function spec(flags: AgentFlags): Promise<Outcome> {
  const inForce = await findAgent(flags).spec();
  return { json: inForce, text: () => JSON.stringify(inForce, null, 2) };
}

export async function exportSpec(flags: AgentFlags): Promise<Outcome> {
  const exported = await findAgent(flags).exportSpec();
  const text = JSON.stringify(exported, null, 2);
  const masked = `secrets are shown as ${MASK}, which only this agent takes as "unchanged"; fill them in for another`;
  return { json: exported, text: () => text, warnings: text.includes(MASK) ? [masked] : [] };
}
