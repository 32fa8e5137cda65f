import { chmodSync, mkdirSync, renameSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { DataDir } from '../../postgres/data-dir.ts';
import { messageOf } from '../../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../../system/files.ts';
import { log } from '../../telemetry/log.ts';
import { claimForReplacement, contentsOf, emptyDirectory } from '../directory.ts';
import { type Mark, readMark, writeMark } from '../mark.ts';

/** Inside the data directory, which may be a mount point. */
export const TRASH = `trash${TEMPORARY_SUFFIX}`;

/** A data directory on Neon storage. The last run's files go to a trash, so that no start waits for their deletion. */
export class DisposableDirectory {
  readonly #dataDir: DataDir;
  #emptyingTrash: Promise<void> | undefined;

  constructor(dataDir: DataDir) {
    this.#dataDir = dataDir;
  }

  get hasTrash(): boolean {
    return this.#dataDir.has(TRASH);
  }

  /** This outlasts the files: the compute stays a primary however often it starts. */
  get wasPromoted(): boolean {
    const mark = readMark(this.#dataDir);
    return mark?.state === 'disposable' && mark.promoted;
  }

  markPromoted(): void {
    writeMark(this.#dataDir, this.#mark(true));
  }

  /** Leaves only the mark and the trash. Refuses a directory that is not disposable. */
  async moveToTrash(): Promise<void> {
    const dataDir = this.#dataDir;
    claimForReplacement(dataDir, this.#mark());
    chmodSync(dataDir.path, 0o700);
    // Otherwise a start that keeps being killed would pile up one copy after another.
    if (this.hasTrash) await this.emptyTrash();
    const names = contentsOf(dataDir);
    if (names.length === 0) return;
    try {
      mkdirSync(dataDir.file(TRASH), 0o700);
      dataDir.handOver(TRASH);
      for (const name of names) renameSync(dataDir.file(name), join(dataDir.file(TRASH), name));
    } catch (error) {
      log.debug(`deleting the old files at once, since they cannot be moved: ${messageOf(error)}`);
      await this.clear();
    }
  }

  /** Leaves only the mark. */
  async clear(): Promise<void> {
    await emptyDirectory(this.#dataDir, this.#mark());
  }

  /** Never fails: what is left is tried again at the next start. */
  emptyTrash(): Promise<void> {
    this.#emptyingTrash ??= rm(this.#dataDir.file(TRASH), { recursive: true, force: true })
      .catch((error: unknown) => log.warn(`could not delete the last run's files: ${messageOf(error)}`))
      .finally(() => (this.#emptyingTrash = undefined));
    return this.#emptyingTrash;
  }

  #mark(promoted = this.wasPromoted): Extract<Mark, { state: 'disposable' }> {
    return { state: 'disposable', origin: 'neon', promoted };
  }
}
