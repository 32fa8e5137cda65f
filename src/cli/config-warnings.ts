import { setImmediate as nextTurn } from 'node:timers/promises';
import { parseJsonText } from '../spec/json-text.ts';
import { formatProblem, SpecError } from '../spec/problems.ts';
import { log } from '../telemetry/log.ts';

/** A line for each unknown field of a config file. It reads the file again, so it is not for the start path. */
export async function configWarnings(bytes: Buffer | undefined): Promise<string[]> {
  if (!bytes) return [];
  const { findUnknownFields } = await import('../spec/unknown-fields.ts');
  try {
    return findUnknownFields(parseJsonText(bytes)).map(formatProblem);
  } catch (error) {
    if (error instanceof SpecError) return [];
    throw error;
  }
}

export async function logConfigWarnings(bytes: Buffer | undefined): Promise<void> {
  await nextTurn();
  for (const warning of await configWarnings(bytes)) log.warn(warning);
}
