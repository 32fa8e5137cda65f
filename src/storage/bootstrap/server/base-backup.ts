import { type Lsn, parseLsn } from '../../../spec/lsn.ts';
import type { BackendMessage } from '../../wire/backend-messages.ts';
import { ProtocolError } from '../../wire/framing.ts';
import { tablespaceRefusal } from '../backup-contents.ts';

/** From this version on, options are in brackets and each COPY message begins with its type. */
const TYPED_STREAM_SINCE = 15;
const TAR_END_MARKER = Buffer.alloc(1024);
const [TAR_BYTES, NEW_ARCHIVE, PROGRESS] = Buffer.from('dnp');

export interface BackupObserver {
  /** The checkpoint is done, and the files are about to come. Their size is an estimate that leaves out the WAL. */
  onStart(start: Lsn, estimatedBytes: number | undefined): void;
  /** The copy is consistent from this LSN on. */
  onEnd(end: Lsn): void;
}

/** With the WAL inside the tar, and without waiting for the source's own archiving. */
export function baseBackupCommand(majorVersion: number): string {
  return majorVersion >= TYPED_STREAM_SINCE
    ? "BASE_BACKUP (LABEL 'compute-agent', PROGRESS, CHECKPOINT 'fast', WAL, WAIT false, TABLESPACE_MAP)"
    : "BASE_BACKUP LABEL 'compute-agent' PROGRESS FAST WAL NOWAIT TABLESPACE_MAP";
}

/** The tar in the answer to BASE_BACKUP: a row for the start, one for each tablespace, a COPY, and a row for the end. */
export async function* tarOfBaseBackup(
  answer: AsyncIterable<BackendMessage>,
  majorVersion: number,
  observer: BackupObserver,
): AsyncGenerator<Buffer> {
  const isTyped = majorVersion >= TYPED_STREAM_SINCE;
  let stage: 'start' | 'tablespaces' | 'copy' | 'end' | 'done' = 'start';
  let start = 0n;
  let estimatedBytes: number | undefined;
  const tablespaces: string[] = [];

  for await (const message of answer) {
    if (stage === 'copy' && message.kind === 'copyData') {
      for (const piece of isTyped ? tarBytesIn(message.pieces) : message.pieces) yield piece;
    } else if (stage === 'start' && message.kind === 'row') {
      start = lsnIn(message.values);
      stage = 'tablespaces';
    } else if (stage === 'tablespaces' && message.kind === 'row') {
      const [oid, location, kilobytes] = message.values;
      if (oid) tablespaces.push(location ?? oid);
      else if (tablespaces.length > 0) throw tablespaceRefusal('the source', tablespaces);
      else estimatedBytes = Number(kilobytes) * 1024 || undefined;
    } else if (stage === 'tablespaces' && message.kind === 'copyOut' && tablespaces.length === 0) {
      observer.onStart(start, estimatedBytes);
      stage = 'copy';
    } else if (stage === 'copy' && message.kind === 'copyDone') {
      if (!isTyped) yield TAR_END_MARKER;
      stage = 'end';
    } else if (stage === 'end' && message.kind === 'row') {
      observer.onEnd(lsnIn(message.values));
      stage = 'done';
    } else if (stage === 'copy' || (message.kind !== 'rowDescription' && message.kind !== 'commandComplete')) {
      throw violation(`a message (${message.kind}) out of turn`);
    }
  }
  if (stage !== 'done') throw violation('no end position');
}

function tarBytesIn([first, ...rest]: Buffer[]): Buffer[] {
  if (first && first[0] === TAR_BYTES) return [first.subarray(1), ...rest];
  if (first && (first[0] === NEW_ARCHIVE || first[0] === PROGRESS)) return [];
  throw violation('a COPY message of an unknown type');
}

function lsnIn([text]: (string | null)[]): Lsn {
  try {
    return parseLsn(text ?? '');
  } catch {
    throw violation('a position that is not an LSN');
  }
}

function violation(what: string): Error {
  return new ProtocolError(`the source's base backup had ${what}`);
}
