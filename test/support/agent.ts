import { rmSync } from 'node:fs';
import { onTestFailed, onTestFinished } from 'vitest';
import { Agent, AgentWish } from './agent-process.ts';
import { PlainPostgres } from './plain-postgres.ts';

export { Agent, type AgentWish };

/** An agent that is not running yet, and is cleared away when the test ends. */
export async function prepareAgent() {
  const agent = await Agent.prepare();
  onTestFailed(() => console.log(`The agent's last output:\n${agent.output.slice(-3000)}`));
  onTestFinished(async () => {
    await agent.dispose();
    rmSync(agent.directory, { recursive: true, force: true, maxRetries: 3 });
  });
  return agent;
}

export async function startAgent(wish: AgentWish) {
  return (await prepareAgent()).run(wish);
}

/** For `beforeAll`. The caller stops it. */
export async function startSharedAgent(wish: AgentWish) {
  const agent = await Agent.prepare();
  return agent.run(wish).catch(async (error) => {
    await agent.dispose();
    throw error;
  });
}

/** A Postgres without an agent, which is cleared away when the test ends. */
export async function startPlainPostgres(options = {}) {
  const server = await PlainPostgres.create(options);
  onTestFinished(() => server.dispose());
  return server;
}
