import { readDocument } from '../spec/document-text.ts';
import { formatProblem, SpecError } from '../spec/problems.ts';
import { sleep } from '../system/time.ts';
import { log } from '../telemetry/log.ts';

/** Those who were waiting for the start go first. */
const FIRST_CLIENTS_MS = 250;

/** A line for each unknown field of a config file. It reads the file again, so it is not for the start path. */
export async function configWarnings(bytes: Buffer | undefined): Promise<string[]> {
  if (!bytes) return [];
  const { findUnknownFields } = await import('../spec/unknown-fields.ts');
  try {
    const document = readDocument(bytes);
    return document.locate(findUnknownFields(document.value)).map(formatProblem);
  } catch (error) {
    if (error instanceof SpecError) return [];
    throw error;
  }
}

export async function logConfigWarnings(bytes: Buffer | undefined): Promise<void> {
  await sleep(FIRST_CLIENTS_MS);
  for (const warning of await configWarnings(bytes)) log.warn(warning);
}
