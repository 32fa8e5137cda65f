import type { Agent } from '../../support/agent.ts';

/** One series, written as in a scrape, such as `name{label="value"}`. */
export async function metric(agent: Agent, series: string) {
  const lines: string[] = (await agent.request('GET', '/metrics')).body.split('\n');
  const line = lines.find((candidate) => candidate.startsWith(`${series} `));
  return line === undefined ? undefined : Number(line.slice(series.length));
}

export async function failuresOf(agent: Agent, companion: string) {
  return (await metric(agent, `compute_agent_companion_failures_total{companion="${companion}"}`)) ?? 0;
}
