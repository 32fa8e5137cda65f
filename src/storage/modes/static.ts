import { readControlFile } from '../../postgres/control-file.ts';
import type { Lsn } from '../../spec/lsn.ts';
import type { Spec } from '../../spec/spec.ts';
import { alreadyPassed, beforeBackupEnd, pauseAt, type Standby } from '../recovery/replay.ts';
import type { ServerControl } from '../run-mode.ts';
import { StandbyMode } from './standby.ts';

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
      throw this.watch.isTargetTooEarly ? this.#tooEarly(spec) : error;
    }
  }

  protected awaitReplay(standby: Standby, spec: Spec, signal: AbortSignal): Promise<void> {
    const control = readControlFile(this.context.dataDir);
    return pauseAt(targetOf(spec), { ...standby, streams: this.streams, control }, signal);
  }

  maintain(): void {
    // A paused server needs nothing more from its source.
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
