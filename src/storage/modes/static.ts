import { readControlFile } from '../../postgres/control-file.ts';
import type { Lsn } from '../../spec/lsn.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { alreadyPassed, beforeBackupEnd, pauseAt } from '../recovery/replay.ts';
import type { Standby } from '../replication/standby.ts';
import type { ServerControl } from '../run-mode.ts';
import { StandbyMode } from './standby-mode.ts';

/** A standby that replays up to one LSN and pauses there. */
export class StaticMode extends StandbyMode {
  override async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    await super.prepare(spec, signal);
    // Postgres would pause at once, in the wrong place, if the checkpoint alone made it consistent.
    if (targetOf(spec) < readControlFile(this.context.dataDir).checkpoint) throw this.#tooEarly(spec);
  }

  override async start(server: ServerControl, spec: Spec, signal: AbortSignal): Promise<void> {
    try {
      await super.start(server, spec, signal);
    } catch (error) {
      const isTooEarly = messageOf(error).includes('recovery stop point is before consistent recovery point');
      throw isTooEarly ? this.#tooEarly(spec) : error;
    }
  }

  protected awaitReplay(standby: Standby, spec: Spec, signal: AbortSignal): Promise<void> {
    const waiting = { streams: spec.storage.kind === 'postgres', patienceMs: this.context.options.initTimeoutMs };
    return pauseAt(targetOf(spec), standby, waiting, signal);
  }

  promotion(): undefined {
    return undefined;
  }

  #tooEarly(spec: Spec): Error {
    return this.kept ? alreadyPassed(targetOf(spec)) : beforeBackupEnd(targetOf(spec));
  }
}

function targetOf({ mode }: Spec): Lsn {
  if (mode.kind !== 'static') throw new Error(`a Static compute cannot become a ${mode.kind}`);
  return mode.lsn;
}
