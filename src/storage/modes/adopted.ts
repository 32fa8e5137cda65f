import { randomUUID } from 'node:crypto';
import type { Setting } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';
import { log } from '../../telemetry/log.ts';
import { checkAdoptable } from '../bootstrap/adopt/checks.ts';
import { type OriginalConfiguration, readOriginalConfiguration } from '../bootstrap/adopt/original-configuration.ts';
import {
  ADOPTED_DIRECTORY,
  finishAdoption,
  isAdoptionUnfinished,
  savedAccess,
  savedSettings,
  saveOriginals,
} from '../bootstrap/adopt/saved-originals.ts';
import { MARK_FILE } from '../mark.ts';
import { ensureAdmin, runInPrivate } from '../private-run.ts';
import type { OriginalAccess } from './access.ts';
import { PrimaryMode } from './primary.ts';

/** A primary that was made by someone else. Its own settings and access rules are the defaults. */
export class AdoptedMode extends PrimaryMode {
  #original: OriginalConfiguration | undefined;

  override async check(spec: Spec): Promise<void> {
    const { dataDir, installation } = this.context;
    if (dataDir.has(MARK_FILE)) return super.check(spec);
    await checkAdoptable(dataDir, installation);
    this.#original = await readOriginalConfiguration(dataDir, installation);
  }

  /** The mark says "kept" before anything is changed, and whatever a kill interrupts is done again. */
  override async prepare(_spec: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir } = this.context;
    if (!this.kept && this.#original) {
      saveOriginals(dataDir, this.#original);
      this.updateMark({ state: 'kept', origin: 'adopted', role: 'primary', admin: this.adminName, id: randomUUID() });
    }
    if (!this.kept || !isAdoptionUnfinished(dataDir)) return;
    // Its settings are among the saved ones now, where the spec can override them.
    dataDir.write('postgresql.auto.conf', '', { durable: true });
    const admin = await runInPrivate(this.context, { settings: this.defaults() }, signal, (session) =>
      ensureAdmin(session, this.context),
    );
    this.updateMark({ ...this.kept, admin });
    finishAdoption(dataDir);
    log.info(`adopted the cluster; its original files are in ${dataDir.file(ADOPTED_DIRECTORY)}`);
  }

  protected override defaults(): Setting[] {
    return savedSettings(this.context.dataDir);
  }

  protected override originalAccess(): OriginalAccess {
    return savedAccess(this.context.dataDir);
  }
}
