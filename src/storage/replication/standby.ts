import { isDeepStrictEqual } from 'node:util';
import { readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import type { Spec } from '../../spec/spec.ts';
import type { ServerControl } from '../run-mode.ts';
import { lookAtReplay, needsHigherLimits, type Replay } from './replay-state.ts';
import { ReplicationWatch } from './replication-watch.ts';

/** A Postgres in recovery. It is started again whenever its source has raised a setting that it must match. */
export class Standby {
  readonly dataDir: DataDir;
  readonly server: ServerControl;
  readonly watch: ReplicationWatch;

  constructor(dataDir: DataDir, server: ServerControl, spec: Spec) {
    this.dataDir = dataDir;
    this.server = server;
    this.watch = new ReplicationWatch(dataDir, server, spec);
  }

  launch(signal: AbortSignal): Promise<void> {
    return this.#withSourcesLimits(() => this.server.launch(signal), signal);
  }

  /** For callers that wait for replay. */
  async look(signal: AbortSignal): Promise<Replay> {
    for (;;) {
      const replay = await lookAtReplay(this.server.admin, signal);
      if (!needsHigherLimits(this.dataDir, replay)) return replay;
      await this.#withSourcesLimits(() => this.server.relaunch(signal), signal);
    }
  }

  /** Postgres records the source's higher limits in pg_control before it objects to them, so the next try has them. */
  async #withSourcesLimits(launch: () => Promise<void>, signal: AbortSignal): Promise<void> {
    for (;;) {
      const { limits } = readControlFile(this.dataDir);
      try {
        await launch();
        return;
      } catch (error) {
        signal.throwIfAborted();
        if (isDeepStrictEqual(limits, readControlFile(this.dataDir).limits)) throw error;
      }
    }
  }
}
