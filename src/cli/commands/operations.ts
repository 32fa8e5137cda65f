import type { TerminateMode } from '../../api/operations.ts';
import type { Status } from '../../api/status.ts';
import { parseJsonText } from '../../spec/json-text.ts';
import type { SpecDocument } from '../../spec/schema/document.ts';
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

export async function suspend(flags: AgentFlags): Promise<Outcome> {
  const suspended = await findAgent(flags).suspend();
  return { json: suspended, text: (paint) => paint('green', 'Suspended.') + finalLsn(suspended) };
}

export async function resume(flags: AgentFlags): Promise<Outcome> {
  const status = await findAgent(flags).resume();
  const warnings = status.error === null ? [] : [status.error];
  return { json: status, text: (paint) => done('Resumed.', status, paint), warnings };
}

/** The file holds the spec that the compute has as a primary. */
export function promote(file: string, flags: AgentFlags & { lsn?: string }): Promise<Outcome> {
  return withValidSpecFile(file, async (bytes) => {
    const document = parseJsonText(bytes) as SpecDocument | { spec: SpecDocument };
    const config = 'spec' in document ? document : { spec: document };
    const promoted = await findAgent(flags).promote({ ...config, wal_flush_lsn: flags.lsn });
    return { json: promoted, text: (paint) => `${paint('green', 'Promoted.')} The compute is a primary.` };
  });
}

export async function terminate(flags: AgentFlags & { mode: TerminateMode; ifIdle?: boolean }): Promise<Outcome> {
  const agent = findAgent(flags);
  const terminated = await (flags.ifIdle ? agent.terminateIfIdle(flags.mode) : agent.terminate(flags.mode));
  return { json: terminated, text: (paint) => paint('green', 'Terminated.') + finalLsn(terminated) };
}

function finalLsn({ lsn }: { lsn: string | null }): string {
  return lsn === null ? '' : ` The final LSN is ${lsn}.`;
}

function done(what: string, { status, pending_restart: pending }: Status, paint: Paint): string {
  const waiting = pending.length > 0 ? `\nWaiting for "compute-agent restart": ${pending.join(', ')}.` : '';
  return `${paint('green', what)} The compute is ${status}.${waiting}`;
}
