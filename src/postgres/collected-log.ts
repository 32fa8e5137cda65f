import { lstatSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import type { DataDir } from './data-dir.ts';
import { type LogRecord, recordsIn } from './log-records.ts';

/** The logging collector names its files in this one. */
const CURRENT_LOGFILES = 'current_logfiles';
const TAIL_BYTES = 32 << 10;
/** The severity, the SQLSTATE, and then the message, the detail and the hint. */
const CSV_RECORD = /,([A-Z]+\d?),\w{5},("(?:[^"]|"")*"),("(?:[^"]|"")*")?,("(?:[^"]|"")*")?,/g;

/** Call before Postgres is started. The function gives the latest records that `logging_collector` has written since. */
export function collectedLogOfNextRun(dataDir: DataDir): () => LogRecord[] {
  const writtenAt = (): number | undefined =>
    lstatSync(dataDir.file(CURRENT_LOGFILES), { throwIfNoEntry: false })?.mtimeMs;
  // A run that fails early leaves the file of the one before.
  const earlier = writtenAt();
  return () => (writtenAt() === earlier ? [] : readCollectedLog(dataDir));
}

function readCollectedLog(dataDir: DataDir): LogRecord[] {
  try {
    const [, format, path] = /^(stderr|csvlog|jsonlog) (.+)$/m.exec(dataDir.read(CURRENT_LOGFILES) ?? '') ?? [];
    if (path === undefined) return [];
    const tail = dataDir.readEnd(relative(dataDir.path, resolve(dataDir.path, path)), TAIL_BYTES);
    const records = format === 'csvlog' ? fromCsv(tail) : format === 'jsonlog' ? fromJson(tail) : recordsIn(tail);
    // The file may hold earlier runs too.
    return records.slice(records.findLastIndex(({ text }) => text.includes('LOG:  starting PostgreSQL ')) + 1);
  } catch (error) {
    log.debug(`cannot read the collector's log: ${messageOf(error)}`);
    return [];
  }
}

function fromCsv(text: string): LogRecord[] {
  const unquote = (field: string | undefined): string | undefined => field?.slice(1, -1).replaceAll('""', '"');
  return [...text.matchAll(CSV_RECORD)].map(([, severity, ...parts]) => toRecord(severity, parts.map(unquote)));
}

function fromJson(text: string): LogRecord[] {
  return (text.match(/^\{"timestamp".*\}$/gm) ?? []).map((line) => {
    const { error_severity, message, detail, hint } = JSON.parse(line) as Record<string, string | undefined>;
    return toRecord(error_severity, [message, detail, hint]);
  });
}

function toRecord(severity: string | undefined, [message, detail, hint]: (string | undefined)[]): LogRecord {
  const lines = [`${severity ?? 'LOG'}:  ${message ?? ''}`, detail && `DETAIL:  ${detail}`, hint && `HINT:  ${hint}`];
  return { severity, text: lines.filter(Boolean).join('\n') };
}
