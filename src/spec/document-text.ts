import { parseJson } from './json-text.ts';
import { type Problem, SpecError } from './problems.ts';
import { decodeText } from './text-encoding.ts';
import { parseYaml } from './yaml-text.ts';

/** A config file or a bare spec that has been read, but not yet checked. */
export class Document {
  readonly value: unknown;
  readonly #placeOf: ((path: string) => string | undefined) | undefined;

  constructor(value: unknown, placeOf?: (path: string) => string | undefined) {
    this.value = value;
    this.#placeOf = placeOf;
  }

  /** Adds the line and the column, where they are known. */
  locate(problems: Problem[]): Problem[] {
    return problems.map(({ path, message }) => {
      const place = this.#placeOf?.(path);
      return { path, message: place ? `${message} (${place})` : message };
    });
  }

  /** Calls `read` with the value, and locates what it refuses. */
  interpret<T>(read: (value: unknown) => T): T {
    try {
      return read(this.value);
    } catch (error) {
      throw error instanceof SpecError && this.#placeOf ? new SpecError(this.locate(error.problems)) : error;
    }
  }
}

/** Reads JSON or YAML. The text tells which it is; the name matters only for YAML that begins as JSON does. */
export function readDocument(input: string | Uint8Array, fileName?: string): Document {
  const text = decodeText(input);
  if (!beginsAsYaml(text)) {
    try {
      return new Document(parseJson(text));
    } catch (error) {
      if (!/\.ya?ml$/i.test(fileName ?? '')) throw error;
    }
  }
  const { value, placeOf } = parseYaml(text);
  return new Document(value, placeOf);
}

function beginsAsYaml(text: string): boolean {
  const [firstLine = ''] = /^[ \t]*[^\s#].{0,200}/m.exec(text) ?? [];
  return /^\s*(---|%YAML|[\w$.-]+\s*:|(['"])[^'"]*\2\s*:)/.test(firstLine);
}
