import type { TerminateMode } from '../../api/operations.ts';
import type { Status } from '../../api/status.ts';
import type { Paint } from '../terminal/paint.ts';
import { type AgentFlags, findAgent } from './find-agent.ts';
import type { Outcome } from './outcome.ts';
import { withValidSpecFile } from './spec-file.ts';

export function configure(file: string, flags: AgentFlags): Promise<Outcome> {
  return withValidSpecFile(file, async (bytes) => {
    const configured = await findAgent(flags).configure(bytes);
    return { json: configured, text: (paint) => done('Applied.', configured, paint), warnings: configured.warnings };
  });
}

export async function restart(flags: AgentFlags): Promise<Outcome> {
  const status = await findAgent(flags).restart();
  return { json: status, text: (paint) => done('Restarted.', status, paint) };
}

export async function terminate(flags: AgentFlags & { mode: TerminateMode }): Promise<Outcome> {
  const terminated = await findAgent(flags).terminate(flags.mode);
  const where = terminated.lsn === null ? '' : ` The final LSN is ${terminated.lsn}.`;
  return { json: terminated, text: (paint) => paint('green', 'Terminated.') + where };
}

function done(what: string, { status, pending_restart: pending }: Status, paint: Paint): string {
  const waiting = pending.length > 0 ? `\nWaiting for "compute-agent restart": ${pending.join(', ')}.` : '';
  return `${paint('green', what)} The compute is ${status}.${waiting}`;
}
