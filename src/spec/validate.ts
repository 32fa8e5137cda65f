import { readDocument } from './document-text.ts';
import { parseConfig } from './parse.ts';
import { type Problem, SpecError } from './problems.ts';
import type { Config } from './spec.ts';
import { findUnknownFields } from './unknown-fields.ts';

export interface Validation {
  /** Absent if there are errors. */
  config: Config | undefined;
  errors: Problem[];
  warnings: Problem[];
}

/** Everything that can be said about a config file or a bare spec without asking Postgres. */
export function validateConfigText(text: string | Uint8Array): Validation {
  return validateFile(text, undefined);
}

export function validateFile(text: string | Uint8Array, fileName: string | undefined): Validation {
  let warnings: Problem[] = [];
  try {
    const document = readDocument(text, fileName);
    warnings = document.locate(findUnknownFields(document.value));
    const config = document.interpret(parseConfig);
    return { config, errors: [], warnings: [...warnings, ...document.locate(config.spec?.ignoredEntries ?? [])] };
  } catch (error) {
    if (!(error instanceof SpecError)) throw error;
    return { config: undefined, errors: error.problems, warnings };
  }
}
