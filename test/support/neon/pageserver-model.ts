import { gzipSync } from 'node:zlib';
import { type Backup, withStrayFile } from './backup.ts';
import { type BackupFault, type Fault, Faults } from './faults.ts';

/** A request in the same words whichever protocol brought it. */
export interface PageserverRequest {
  protocol: 'libpq' | 'grpc';
  tenantId: string;
  timelineId: string;
  /** Undefined in a libpq base backup, which names no shard. */
  shardId: string | undefined;
  lsn: string | undefined;
  token: string | undefined;
  replica?: boolean;
  gzip?: boolean;
  /** Over libpq: the command, and the startup parameters. */
  sql?: string;
  parameters?: Record<string, string>;
  /** When it came, by `Date.now()`. */
  at: number;
}

/** What a stand-in pageserver decides and remembers, apart from any protocol. It serves one backup at every LSN. */
export class PageserverModel {
  readonly backups: PageserverRequest[] = [];
  readonly leases: PageserverRequest[] = [];
  readonly backupFaults = new Faults<BackupFault>();
  readonly leaseFaults = new Faults<Fault>();
  /** `refused` stands for an LSN behind garbage collection. */
  leaseLengthMs: number | 'refused' = 600_000;
  backup: Backup;

  constructor(backup: Backup) {
    this.backup = backup;
  }

  /** The bytes to send, in pieces, and what then goes wrong. */
  serveBackup(request: PageserverRequest, pieceBytes: number): { pieces: Buffer[]; fault: BackupFault | undefined } {
    this.backups.push(request);
    const fault = request.gzip ? this.backupFaults.take() : 'refuse';
    const archive =
      fault === 'error-after-tar' ? gzipSync(withStrayFile(this.backup), { level: 1 }) : this.backup.bytes;
    const sent = fault === undefined || fault === 'error-after-tar' ? archive : archive.subarray(0, archive.length / 2);
    const pieces = Array.from({ length: Math.ceil(sent.length / pieceBytes) }, (_, index) =>
      sent.subarray(index * pieceBytes, (index + 1) * pieceBytes),
    );
    return { pieces, fault };
  }

  serveLease(request: PageserverRequest): { validUntil: number | undefined; fault: Fault | undefined } {
    this.leases.push(request);
    const validUntil = this.leaseLengthMs === 'refused' ? undefined : Date.now() + this.leaseLengthMs;
    return { validUntil, fault: this.leaseFaults.take() };
  }
}
