import { childrenOf, signalProcess } from '../../src/system/processes.ts';
import type { Agent } from '../support/agent-process.ts';
import type { Round } from './round.ts';

const VICTIMS = ['agent', 'agent', 'postmaster', 'backend', 'everything', 'stopped postmaster'] as const;

/** Hits one of the agent's processes at a random moment of `work`, and returns once the agent has ended. */
export async function strike(round: Round, agent: Agent, phase: string, withinMs: number, work?: Promise<unknown>) {
  const [victim, backendNumber] = [round.random.pick(VICTIMS), round.random.below(100)];
  await round.random.moment(withinMs);
  round.note(`${victim} during ${phase}`);

  // The agent's child is the postmaster, or initdb, or a check of the settings.
  const children = agent.isRunning ? childrenOf(agent.child.pid) : [];
  const backends = children.flatMap(({ pid }) => childrenOf(pid));
  const hit = (processes, signal) => processes.forEach(({ pid }) => signalProcess(pid, signal));
  if (victim === 'agent' || victim === 'everything') agent.child.kill('SIGKILL');
  if (victim === 'postmaster' || victim === 'everything') hit(children, 'SIGKILL');
  if (victim === 'everything') hit(backends, 'SIGKILL');
  if (victim === 'backend') hit(backends.splice(backendNumber % backends.length, 1), 'SIGKILL');
  if (victim === 'stopped postmaster') hit(children, 'SIGSTOP');
  else await work;

  await round.random.moment(300);
  await round.bounded('a stop', agent.stop());
  await work;
}
