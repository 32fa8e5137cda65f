import { childrenOf, signalProcess } from '../system/processes.ts';
import { settlesWithin } from '../system/time.ts';
import { log } from '../telemetry/log.ts';

/** An immediate shutdown writes nothing, and Postgres itself kills backends that take more than 5 s over it. */
const IMMEDIATE_SHUTDOWN_MS = 7000;

/** Fast shutdown, then immediate, then SIGKILL. None of them loses a commit: the harsher ones only cost a recovery. */
export async function shutDown(pid: number, patienceMs: number, ended: Promise<unknown>): Promise<void> {
  signalProcess(pid, 'SIGINT');
  // A process stopped by SIGSTOP would never see the request.
  signalProcess(pid, 'SIGCONT');
  if (await settlesWithin(patienceMs, ended)) return;

  log.warn(`Postgres has not stopped after ${patienceMs / 1000} s (--stop-timeout); asking for an immediate shutdown`);
  signalProcess(pid, 'SIGQUIT');
  if (await settlesWithin(Math.min(patienceMs, IMMEDIATE_SHUTDOWN_MS), ended)) return;

  log.error('Postgres has ignored an immediate shutdown; killing it');
  for (const process of [...childrenOf(pid), { pid }]) signalProcess(process.pid, 'SIGKILL');
}
