import { type Frame, joinPieces, ProtocolError } from './framing.ts';

/** What a query's answer is made of. */
export type BackendMessage =
  | { kind: 'rowDescription'; columns: string[] }
  | { kind: 'row'; values: (string | null)[] }
  | { kind: 'copyOut' | 'copyBoth' }
  | { kind: 'copyData'; pieces: Buffer[] }
  | { kind: 'copyDone' }
  | { kind: 'commandComplete'; tag: string };

/** What the connection deals with itself. */
export type ControlMessage =
  | { kind: 'authentication'; method: number; data: Buffer }
  | { kind: 'parameter'; name: string; value: string }
  | { kind: 'error'; error: ServerError }
  | { kind: 'notice'; severity: string; text: string }
  | { kind: 'ready' }
  | { kind: 'irrelevant' };

/** The server's own ErrorResponse. Its message includes the detail and the hint. */
export class ServerError extends Error {
  /** The SQLSTATE. */
  readonly code: string;

  constructor(message: string, code: string) {
    super(message);
    this.code = code;
  }
}

export function decodeMessage({ type, pieces }: Frame): BackendMessage | ControlMessage {
  if (type === 'd') return { kind: 'copyData', pieces };
  const body = joinPieces(pieces);
  const reader = new BodyReader(type, body);
  switch (type) {
    case 'T':
      return { kind: 'rowDescription', columns: reader.list(() => readColumnName(reader)) };
    case 'D':
      return { kind: 'row', values: reader.list(() => readValue(reader)) };
    case 'H':
      return { kind: 'copyOut' };
    case 'W':
      return { kind: 'copyBoth' };
    case 'G':
      throw new ProtocolError('asked for COPY IN, which the agent never starts');
    case 'c':
      return { kind: 'copyDone' };
    case 'C':
      return { kind: 'commandComplete', tag: reader.text() };
    case 'R':
      return { kind: 'authentication', method: reader.bytes(4).readInt32BE(), data: body.subarray(4) };
    case 'S':
      return { kind: 'parameter', name: reader.text(), value: reader.text() };
    case 'E': {
      const { text, code } = readReport(reader);
      return { kind: 'error', error: new ServerError(text, code) };
    }
    case 'N': {
      const { severity, text } = readReport(reader);
      return { kind: 'notice', severity, text };
    }
    case 'Z':
      return { kind: 'ready' };
    default:
      return { kind: 'irrelevant' };
  }
}

const COLUMN_ATTRIBUTE_BYTES = 18;
const LONGEST_REPORT = 4000;

function readColumnName(reader: BodyReader): string {
  const name = reader.text();
  reader.bytes(COLUMN_ATTRIBUTE_BYTES);
  return name;
}

function readValue(reader: BodyReader): string | null {
  const size = reader.bytes(4).readInt32BE();
  return size === -1 ? null : reader.bytes(size).toString();
}

function readReport(reader: BodyReader): { severity: string; code: string; text: string } {
  const fields = new Map<string, string>();
  for (let field = reader.text(); field !== ''; field = reader.text()) fields.set(field.charAt(0), field.slice(1));
  const text = [fields.get('M'), fields.get('D'), fields.get('H')].filter(Boolean).join('. ');
  return {
    severity: fields.get('V') ?? fields.get('S') ?? 'ERROR',
    code: fields.get('C') ?? 'XX000',
    text: text.slice(0, LONGEST_REPORT) || 'the server gave no reason',
  };
}

class BodyReader {
  readonly #type: string;
  readonly #body: Buffer;
  #position = 0;

  constructor(type: string, body: Buffer) {
    this.#type = type;
    this.#body = body;
  }

  bytes(size: number): Buffer {
    if (size < 0 || this.#position + size > this.#body.length) {
      throw new ProtocolError(`sent a malformed message of type "${this.#type}"`);
    }
    return this.#body.subarray(this.#position, (this.#position += size));
  }

  text(): string {
    const text = this.bytes(this.#body.indexOf(0, this.#position) - this.#position).toString();
    this.#position++;
    return text;
  }

  list<T>(readItem: () => T): T[] {
    return Array.from({ length: this.bytes(2).readUInt16BE() }, readItem);
  }
}
