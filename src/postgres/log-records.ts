export interface LogRecord {
  /** Postgres's word, such as `LOG` or `FATAL`. Undefined for a line that a library or a script printed. */
  severity: string | undefined;
  /** The whole record as Postgres wrote it: prefix, further lines, DETAIL and HINT. */
  text: string;
}

const LABEL = /\b(DEBUG|LOG|INFO|NOTICE|WARNING|ERROR|FATAL|PANIC|DETAIL|HINT|QUERY|CONTEXT|STATEMENT|LOCATION): {2}/;
const PARTS_OF_A_RECORD = new Set(['DETAIL', 'HINT', 'QUERY', 'CONTEXT', 'STATEMENT', 'LOCATION']);
const LONGEST_RECORD = 64 * 1024;
/** Only the next record shows for certain that one has ended; without one, this much silence does. */
const QUIET_MS = 20;

/** Joins Postgres's standard error into whole records, in bounded memory. */
export class LogRecordJoiner {
  #partialLine = '';
  #record: LogRecord | undefined;
  #timer: NodeJS.Timeout | undefined;
  readonly #emit: (record: LogRecord) => void;

  constructor(emit: (record: LogRecord) => void) {
    this.#emit = emit;
  }

  push(text: string): void {
    const lines = (this.#partialLine + text).split('\n');
    this.#partialLine = (lines.pop() ?? '').slice(0, LONGEST_RECORD);
    for (const line of lines) this.#addLine(line);
    clearTimeout(this.#timer);
    if (this.#partialLine === '') this.#timer = setTimeout(() => this.#finishRecord(), QUIET_MS);
  }

  end(): void {
    clearTimeout(this.#timer);
    this.#addLine(this.#partialLine);
    this.#partialLine = '';
    this.#finishRecord();
  }

  #addLine(line: string): void {
    if (line === '') return;
    const label = LABEL.exec(line)?.[1];
    if (this.#record && (line.startsWith('\t') || PARTS_OF_A_RECORD.has(label ?? ''))) {
      if (this.#record.text.length < LONGEST_RECORD) this.#record.text += `\n${line.slice(0, LONGEST_RECORD)}`;
      return;
    }
    this.#finishRecord();
    this.#record = { severity: label, text: line.slice(0, LONGEST_RECORD) };
  }

  #finishRecord(): void {
    const record = this.#record;
    this.#record = undefined;
    if (record) this.#emit(record);
  }
}

/** The record without its time and pid, on one line. */
export function reasonIn({ text }: LogRecord): string {
  const withoutPrefix = (line: string): string => line.slice(Math.max(0, line.search(LABEL))).trim();
  return text.split('\n').map(withoutPrefix).join(' ').replace(/: {2}/g, ': ');
}

export function recordsIn(text: string): LogRecord[] {
  const records: LogRecord[] = [];
  const joiner = new LogRecordJoiner((record) => records.push(record));
  joiner.push(text);
  joiner.end();
  return records;
}
