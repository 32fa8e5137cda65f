import { type Fault, Faults, strike } from './faults.ts';
import { backend, type Query, WireServer } from './wire-server.ts';

/** Answers TIMELINE_STATUS. It stores no WAL. */
export class Safekeeper {
  /** Undefined if it does not know the timeline. */
  status: { flushLsn: string; commitLsn: string } | undefined;
  readonly faults = new Faults<Fault>();
  readonly requests: Omit<Query, 'socket'>[] = [];
  readonly wire: WireServer;

  constructor(lsn: string, token: string | undefined) {
    this.status = { flushLsn: lsn, commitLsn: lsn };
    this.wire = new WireServer(token, (query) => this.#answer(query));
  }

  get address(): string {
    return `127.0.0.1:${this.wire.port}`;
  }

  /** Closes its port. */
  stop(): Promise<void> {
    return this.wire.stop();
  }

  #answer({ socket, ...request }: Query): void {
    this.requests.push(request);
    const columns = backend.columns('flush_lsn', 'commit_lsn');
    const fault = request.sql === 'TIMELINE_STATUS' ? this.faults.take() : 'refuse';
    if (fault) return strike(socket, fault, columns);
    const rows = this.status ? [backend.row(this.status.flushLsn, this.status.commitLsn)] : [];
    socket.write(Buffer.concat([columns, ...rows, backend.complete('TIMELINE_STATUS'), backend.ready()]));
  }
}
