import { readDocument } from '../../spec/document-text.ts';
import { LIMITS } from '../../spec/limits.ts';
import { readConfigBytes } from '../../spec/parse.ts';
import { formatProblem, refuse, SpecError } from '../../spec/problems.ts';
import { validateFile, type Validation } from '../../spec/validate.ts';
import { messageOf } from '../../system/errors.ts';
import { readBody } from '../../system/http-request.ts';
import { failure, type Outcome } from './outcome.ts';

export interface SpecFile extends Validation {
  bytes: Buffer;
}

/** `-` is standard input. */
export async function readSpecFile(file: string): Promise<SpecFile> {
  const bytes = file === '-' ? await readStandardInput() : readConfigBytes(file);
  return { bytes, ...validateFile(bytes, file) };
}

function readStandardInput(): Promise<Buffer> {
  return readBody(process.stdin, LIMITS.documentBytes).catch((error: unknown) =>
    refuse('', `cannot read standard input: ${messageOf(error)}`),
  );
}

/** Checks the file before `send` gets it, so that a bad one needs no agent to be told so. */
export async function withValidSpecFile(file: string, send: (bytes: Buffer) => Promise<Outcome>): Promise<Outcome> {
  const { bytes, errors, warnings } = await readSpecFile(file);
  // Always as JSON: the agent does not know the file's name, and may be of a release that reads no YAML.
  const asJson = (): Buffer => Buffer.from(JSON.stringify(readDocument(bytes, file).value));
  const outcome = errors.length > 0 ? refusal(new SpecError(errors)) : await send(asJson()).catch(failure);
  return { ...outcome, warnings: [...new Set([...warnings.map(formatProblem), ...(outcome.warnings ?? [])])] };
}

function refusal(error: SpecError): Outcome {
  return { ...failure(error), errors: error.problems.map(formatProblem) };
}
