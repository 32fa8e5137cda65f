import { type Lsn, parseLsn } from '../../../spec/lsn.ts';
import type { BackendMessage } from '../../wire/backend-messages.ts';
import { ProtocolError } from '../../wire/framing.ts';
import type { Tablespace } from '../tablespaces.ts';

/** From this version on, options are in brackets, and there is one COPY whose messages begin with their type. */
const TYPED_STREAM_SINCE = 15;
const TAR_END_MARKER = Buffer.alloc(1024);
const [CONTENT, NEW_ARCHIVE, MANIFEST, PROGRESS] = Buffer.from('dnmp');

export interface BackupObserver {
  /** The tablespaces besides the data directory, before any file comes. */
  onTablespaces?: (tablespaces: Tablespace[]) => Promise<void>;
  /** The checkpoint is done, and the files are about to come. Their size is an estimate that leaves out the WAL. */
  onStart(start: Lsn, estimatedBytes: number | undefined): void;
  /** Must read the tar to its end. These come before the data directory's. */
  onTablespaceTar?: (oid: string, tar: AsyncIterable<Buffer>) => Promise<void>;
  onManifest?: (manifest: Buffer) => void;
  /** The copy is consistent from this LSN on. */
  onEnd(end: Lsn): void;
}

/** With the WAL inside the tar, and without waiting for the source's own archiving. */
export function baseBackupCommand(majorVersion: number): string {
  return majorVersion >= TYPED_STREAM_SINCE
    ? "BASE_BACKUP (LABEL 'compute-agent', PROGRESS, CHECKPOINT 'fast', WAL, WAIT false, TABLESPACE_MAP, MANIFEST 'yes')"
    : "BASE_BACKUP LABEL 'compute-agent' PROGRESS FAST WAL NOWAIT TABLESPACE_MAP MANIFEST 'yes'";
}

/**
 * The data directory's tar in the answer to BASE_BACKUP. That answer is a row for the start, one for each tablespace,
 * a tar for each in the same order, the manifest, and a row for the end.
 */
export async function* tarOfBaseBackup(
  messages: AsyncIterable<BackendMessage>,
  majorVersion: number,
  observer: BackupObserver,
): AsyncGenerator<Buffer> {
  const answer = new Answer(messages, majorVersion >= TYPED_STREAM_SINCE);
  try {
    const start = lsnIn(await answer.row());
    const tablespaces: Tablespace[] = [];
    let kilobytes = 0;
    for (let isDataDirectory = false; !isDataDirectory;) {
      const [oid, location, size] = await answer.row();
      kilobytes += Number(size);
      if (oid && (!/^\d+$/.test(oid) || !location)) throw violation('a tablespace without a number or a place');
      if (oid && location) tablespaces.push({ oid, location });
      isDataDirectory = !oid;
    }
    await observer.onTablespaces?.(tablespaces);
    observer.onStart(start, kilobytes * 1024 || undefined);

    for (const { oid } of tablespaces) await observer.onTablespaceTar?.(oid, answer.file('tar'));
    yield* answer.file('tar');
    const manifest: Buffer[] = [];
    for await (const piece of answer.file('manifest')) manifest.push(piece);
    observer.onManifest?.(Buffer.concat(manifest));
    observer.onEnd(lsnIn(await answer.row()));
    await answer.end();
  } finally {
    answer.close();
  }
}

/** Reads the answer's parts in the order that the caller expects them. Anything else is a violation. */
class Answer {
  readonly #messages: AsyncIterator<BackendMessage>;
  readonly #isTyped: boolean;
  /** In a typed stream, the type of the message that ended the last file by beginning the next. */
  #nextFile: number | undefined;

  constructor(messages: AsyncIterable<BackendMessage>, isTyped: boolean) {
    this.#messages = messages[Symbol.asyncIterator]();
    this.#isTyped = isTyped;
  }

  async row(): Promise<(string | null)[]> {
    const message = await this.#nextOutsideCopy();
    if (message?.kind !== 'row') throw outOfTurn(message);
    return message.values;
  }

  file(kind: 'tar' | 'manifest'): AsyncGenerator<Buffer> {
    return this.#isTyped ? this.#typedFile(kind) : this.#wholeCopy(kind);
  }

  async end(): Promise<void> {
    const message = await this.#nextOutsideCopy();
    if (message) throw outOfTurn(message);
  }

  close(): void {
    // Not awaited: a stalled source would answer only after its pending read.
    this.#messages.return?.().catch(() => undefined);
  }

  async *#wholeCopy(kind: 'tar' | 'manifest'): AsyncGenerator<Buffer> {
    await this.#beginCopy();
    for (let pieces = await this.#copyData(); pieces; pieces = await this.#copyData()) {
      for (const piece of pieces) yield piece;
    }
    if (kind === 'tar') yield TAR_END_MARKER;
  }

  async *#typedFile(kind: 'tar' | 'manifest'): AsyncGenerator<Buffer> {
    if (this.#nextFile === undefined) {
      await this.#beginCopy();
      this.#nextFile = (await this.#copyData())?.[0]?.[0];
    }
    if (this.#nextFile !== (kind === 'tar' ? NEW_ARCHIVE : MANIFEST)) throw violation(`no ${kind} where one was due`);
    for (let pieces = await this.#copyData(); pieces; pieces = await this.#copyData()) {
      const [first, ...rest] = pieces;
      const type = first?.[0];
      if (first && type === CONTENT) {
        for (const piece of [first.subarray(1), ...rest]) yield piece;
      } else if (kind === 'tar' && (type === NEW_ARCHIVE || type === MANIFEST)) {
        this.#nextFile = type;
        return;
      } else if (type !== PROGRESS) throw violation('a COPY message of an unknown type');
    }
    if (kind === 'tar') throw violation('no manifest');
  }

  async #beginCopy(): Promise<void> {
    const message = await this.#nextOutsideCopy();
    if (message?.kind !== 'copyOut') throw outOfTurn(message);
  }

  /** Undefined at the end of the COPY. */
  async #copyData(): Promise<Buffer[] | undefined> {
    const next = await this.#messages.next();
    const message = next.done ? undefined : next.value;
    if (message?.kind === 'copyData') return message.pieces;
    if (message?.kind === 'copyDone') return undefined;
    throw outOfTurn(message);
  }

  async #nextOutsideCopy(): Promise<BackendMessage | undefined> {
    for (let next = await this.#messages.next(); !next.done; next = await this.#messages.next()) {
      if (next.value.kind !== 'rowDescription' && next.value.kind !== 'commandComplete') return next.value;
    }
    return undefined;
  }
}

function outOfTurn(message: BackendMessage | undefined): Error {
  return violation(message ? `a message (${message.kind}) out of turn` : 'no end position');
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
