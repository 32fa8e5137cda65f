import type { Socket } from 'node:net';
import { backend } from './wire-server.ts';

/**
 * - `refuse`: answers with an error. For a closed port, stop the server.
 * - `stall`: falls silent, halfway through a base backup.
 * - `reset`: resets the connection, halfway through a base backup.
 * - `garbage`: sends bytes that are not the protocol's; over gRPC, that are not an archive or a lease.
 */
export const FAULTS = ['refuse', 'stall', 'reset', 'garbage'] as const;
export type Fault = (typeof FAULTS)[number];

/**
 * - `error-after-tar`: sends a whole archive with one file too many, then an error.
 * - `truncated`: sends half of the archive, and says that it is complete.
 */
export const BACKUP_FAULTS = [...FAULTS, 'error-after-tar', 'truncated'] as const;
export type BackupFault = (typeof BACKUP_FAULTS)[number];

export const REFUSAL = 'the tenant is not attached here';
export const LATE_ERROR = 'could not read a page';
export const GARBAGE = Buffer.from('HTTP/1.1 502 Bad Gateway\r\n\r\n'.repeat(40));

/** Which of a server's next requests go wrong. */
export class Faults<Kind extends string> {
  /** Strikes every request that `next` has nothing for. */
  always: Kind | undefined;
  readonly #queued: Kind[] = [];

  /** Each strikes one request. */
  next(...faults: Kind[]): void {
    this.#queued.push(...faults);
  }

  clear(): void {
    this.#queued.length = 0;
    this.always = undefined;
  }

  take(): Kind | undefined {
    return this.#queued.shift() ?? this.always;
  }
}

/** `begun` is the part of the answer that gets out first. */
export function strike(socket: Socket, fault: Fault, begun: Buffer): void {
  if (fault === 'refuse') socket.write(Buffer.concat([backend.error(REFUSAL), backend.ready()]));
  else if (fault === 'stall') socket.write(begun);
  else if (fault === 'reset') socket.write(begun, () => socket.destroyed || socket.resetAndDestroy());
  else socket.write(Buffer.concat([begun, GARBAGE]));
}
