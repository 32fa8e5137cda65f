import type { Backup } from './backup.ts';
import { LATE_ERROR, strike } from './faults.ts';
import type { GrpcFront } from './pageserver-grpc.ts';
import { PageserverModel } from './pageserver-model.ts';
import { backend, type Query, WireServer } from './wire-server.ts';

const COPY_DATA_BYTES = 8192;
const ID = '([0-9a-f]{32})';
const LSN = '([0-9A-F]{1,8}/[0-9A-F]{1,8})';
const BASEBACKUP = new RegExp(`^basebackup ${ID} ${ID}(?: ${LSN})?( --gzip)?( --replica)?$`);
const LEASE = new RegExp(`^lease lsn ${ID}(?:-([0-9a-f]{4}))? ${ID} ${LSN}$`);

/** Serves base backups and leases over libpq and, if started so, gRPC. It serves no pages. */
export class Pageserver extends PageserverModel {
  readonly wire: WireServer;
  #grpc: GrpcFront | undefined;

  constructor(backup: Backup, token: string | undefined) {
    super(backup);
    this.wire = new WireServer(token, (query) => this.#answer(query));
  }

  get libpqUrl(): string {
    return `postgresql://no_user@127.0.0.1:${this.wire.port}`;
  }

  get grpcUrl(): string | undefined {
    return this.#grpc && `grpc://127.0.0.1:${this.#grpc.port}`;
  }

  /** In either protocol. */
  get openConnections(): number {
    return this.wire.openConnections + (this.#grpc?.openConnections() ?? 0);
  }

  async start(protocol: 'libpq' | 'grpc'): Promise<this> {
    await this.wire.start();
    if (protocol === 'grpc') this.#grpc = await (await import('./pageserver-grpc.ts')).serveGrpc(this, this.wire.token);
    return this;
  }

  /** Closes its ports. */
  async stop(): Promise<void> {
    await Promise.all([this.wire.stop(), this.#grpc?.stop()]);
  }

  #answer(query: Query): void {
    const backup = BASEBACKUP.exec(query.sql);
    const lease = LEASE.exec(query.sql);
    if (backup) this.#sendBackup(query, backup);
    else if (lease) this.#sendLease(query, lease);
    else query.socket.write(Buffer.concat([backend.error(`unsupported command: ${query.sql}`), backend.ready()]));
  }

  #sendBackup(query: Query, [, tenantId = '', timelineId = '', lsn, gzip, replica]: RegExpExecArray): void {
    const request = { ...noted(query), tenantId, timelineId, shardId: undefined, lsn };
    const { pieces, fault } = this.serveBackup({ ...request, gzip: !!gzip, replica: !!replica }, COPY_DATA_BYTES);
    const copy = Buffer.concat([backend.copyOut(), ...pieces.map(backend.copyData)]);
    if (fault && fault !== 'error-after-tar' && fault !== 'truncated') return strike(query.socket, fault, copy);
    const ending =
      fault === 'error-after-tar' ? [backend.error(LATE_ERROR)] : [backend.copyDone(), backend.complete('SELECT 1')];
    query.socket.write(Buffer.concat([copy, ...ending, backend.ready()]));
  }

  #sendLease(query: Query, [, tenantId = '', shardId = '0000', timelineId = '', lsn]: RegExpExecArray): void {
    const { validUntil, fault } = this.serveLease({ ...noted(query), tenantId, timelineId, shardId, lsn });
    const columns = backend.columns('valid_until');
    if (fault) return strike(query.socket, fault, columns);
    const row = backend.row(validUntil === undefined ? null : String(validUntil));
    query.socket.write(Buffer.concat([columns, row, backend.complete('SELECT 1'), backend.ready()]));
  }
}

function noted({ sql, parameters, password }: Query) {
  return { protocol: 'libpq' as const, sql, parameters, token: password, at: Date.now() };
}
