import { chmodSync, renameSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import type { DataDir } from '../../postgres/data-dir.ts';
import { messageOf } from '../../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../../system/files.ts';
import { log } from '../../telemetry/log.ts';
import { contentsOf } from '../directory.ts';
import { isNeonMark, markDisposable } from './neon-mark.ts';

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

  /** Leaves only the marks and the trash. Refuses a directory that is not disposable. */
  async moveToTrash(): Promise<void> {
    const dataDir = this.#dataDir;
    markDisposable(dataDir);
    chmodSync(dataDir.path, 0o700);
    // Otherwise a start that keeps being killed would pile up one copy after another.
    if (this.hasTrash) await this.emptyTrash();
    const names = this.#contents();
    if (names.length === 0) return;
    try {
      dataDir.createDirectory(TRASH);
      for (const name of names) dataDir.withEntry(`${TRASH}/${name}`, (path) => renameSync(dataDir.file(name), path));
    } catch (error) {
      log.debug(`deleting the old files at once, since they cannot be moved: ${messageOf(error)}`);
      await this.clear();
    }
  }

  /** Leaves only the marks. */
  async clear(): Promise<void> {
    markDisposable(this.#dataDir);
    for (const name of this.#contents()) await rm(this.#dataDir.file(name), { recursive: true, force: true });
  }

  /** Never fails: what is left is tried again at the next start. */
  emptyTrash(): Promise<void> {
    this.#emptyingTrash ??= rm(this.#dataDir.file(TRASH), { recursive: true, force: true })
      .catch((error: unknown) => log.warn(`could not delete the last run's files: ${messageOf(error)}`))
      .finally(() => (this.#emptyingTrash = undefined));
    return this.#emptyingTrash;
  }

  #contents(): string[] {
    return contentsOf(this.#dataDir).filter((name) => !isNeonMark(name));
  }
}
