import * as fs from 'node:fs';
import { join } from 'node:path';
import * as v from 'valibot';
import type { DataDir } from '../../postgres/data-dir.ts';
import { replaceFile, syncDirectory } from '../../system/files.ts';
import { type PinnedFile, withPinnedFile } from '../../system/pinned-files.ts';
import { wholeRecords } from './records.ts';

const LEDGER_FILE = 'audit-export.json';
const AUDIT_FILE = /^audit.*\.log$/;
const IDLE_MS = 15 * 60_000;
const CHUNK_BYTES = 256 * 1024;

const ledgerSchema = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({
    version: v.literal(1),
    labels: v.object({ endpoint_id: v.string(), project_id: v.string() }),
    /** The bytes of each file that the collector has. */
    sent: v.record(v.string(), v.pipe(v.number(), v.integer(), v.minValue(0))),
  }),
);
type Ledger = v.InferOutput<typeof ledgerSchema>;
export type AuditLabels = Ledger['labels'];

export interface AuditFile {
  name: string;
  size: number;
  sent: number;
  /** Postgres has moved on to another file. */
  isIdle: boolean;
}

/** A directory of audit files, with a ledger of how much of each has been sent. */
export class AuditDirectory {
  readonly path: string;
  readonly #parent: DataDir;
  readonly #name: string;
  readonly #ledger: Ledger;

  /** Without a readable ledger everything is sent again, under `labels`. */
  constructor(parent: DataDir, name: string, labels: AuditLabels) {
    this.path = parent.file(name);
    this.#parent = parent;
    this.#name = name;
    const stored = v.safeParse(ledgerSchema, parent.read(join(name, LEDGER_FILE)));
    this.#ledger = stored.success ? stored.output : { version: 1, labels, sent: {} };
  }

  get labels(): AuditLabels {
    return this.#ledger.labels;
  }

  relabel(labels: AuditLabels): void {
    this.#ledger.labels = labels;
    this.#saveLedger();
  }

  /** Oldest first. */
  files(): AuditFile[] {
    const names = fs.existsSync(this.path) ? fs.readdirSync(this.path).filter((name) => AUDIT_FILE.test(name)) : [];
    return names.sort().flatMap((name) => {
      const stats = fs.lstatSync(join(this.path, name), { throwIfNoEntry: false });
      if (!stats || !this.#isPostgresFile(stats)) return [];
      const sent = this.#ledger.sent[name] ?? 0;
      // A file shorter than what was sent of it is a new one under the old name.
      return {
        name,
        size: stats.size,
        sent: sent > stats.size ? 0 : sent,
        isIdle: Date.now() - stats.mtimeMs > IDLE_MS,
      };
    });
  }

  /** The next whole records from `offset`. */
  read({ name, size, isIdle }: AuditFile, offset: number): Buffer[] {
    const fd = this.#withFile(name, (path) => fs.openSync(path, 'r'));
    try {
      const chunk = Buffer.alloc(Math.min(CHUNK_BYTES, size - offset));
      const bytesRead = fs.readSync(fd, chunk, 0, chunk.length, offset);
      const atEnd = isIdle ? 'for good' : 'for now';
      return wholeRecords(chunk.subarray(0, bytesRead), offset + bytesRead < size ? 'more' : atEnd);
    } finally {
      fs.closeSync(fd);
    }
  }

  markSent(offsets: ReadonlyMap<string, number>): void {
    Object.assign(this.#ledger.sent, Object.fromEntries(offsets));
    this.#saveLedger();
  }

  /** Only files that are both idle and sent. */
  deleteFinished(): void {
    const files = this.files();
    const kept = files.filter(({ size, sent, isIdle }) => !isIdle || sent < size);
    if (kept.length === files.length) return;
    for (const file of files) if (!kept.includes(file)) this.#parent.remove(join(this.#name, file.name));
    this.#ledger.sent = Object.fromEntries(kept.map(({ name, sent }) => [name, sent]));
    this.#saveLedger();
  }

  /** Copies the files that are not yet wholly sent, with the ledger, into a new directory under `parent`. */
  rescueInto(parent: string): void {
    const unsent = this.files().filter(({ size, sent }) => sent < size);
    if (unsent.length === 0) return;
    fs.mkdirSync(parent, { recursive: true, mode: 0o700 });
    const destination = fs.mkdtempSync(join(parent, `${Date.now()}-`));
    replaceFile(join(destination, LEDGER_FILE), JSON.stringify(this.#ledger), { durable: true });
    for (const { name } of unsent) {
      this.#withFile(name, (path) => fs.copyFileSync(path, join(destination, name)));
      // Nothing will write to the copy, so it is idle from the start.
      fs.utimesSync(join(destination, name), 0, 0);
      syncDirectory(join(destination, name));
    }
    syncDirectory(destination);
    syncDirectory(parent);
  }

  #saveLedger(): void {
    this.#parent.write(join(this.#name, LEDGER_FILE), JSON.stringify(this.#ledger));
  }

  /** An agent that is root must not send a file that Postgres's user has only linked to. */
  #isPostgresFile(stats: fs.Stats): boolean {
    const { owner } = this.#parent;
    return stats.isFile() && (!owner || stats.uid === owner.uid || stats.nlink === 1);
  }

  #withFile<T>(name: string, work: (path: string) => T): T {
    const checked = ({ path, stats }: PinnedFile): T => {
      if (!this.#isPostgresFile(stats)) throw new Error(`${join(this.path, name)} is no longer an audit file`);
      return work(path);
    };
    return this.#parent.withEntry(join(this.#name, name), (path) =>
      withPinnedFile(path, checked, { followsLink: false }),
    );
  }
}
