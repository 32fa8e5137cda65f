import { type Connstring, parseConnstring } from '../../spec/connstring.ts';
import { formatLsn } from '../../spec/lsn.ts';
import { explain } from '../../system/errors.ts';
import { ServerError } from '../wire/backend-messages.ts';
import { WireConnection } from '../wire/connection.ts';
import type { BackupRequest, PageserverProtocol, PageserverTarget } from './pageserver.ts';

const UNSHARDED = '0000';

/** Neon's servers have no TLS, and take the token as a password. */
export function storageConnstring(address: Connstring, token: string | undefined): Connstring {
  const connstring = new Map([['sslmode', 'disable'], ...address]);
  return token === undefined ? connstring : connstring.set('password', token);
}

function connstringOf({ address, storage }: PageserverTarget): Connstring {
  return storageConnstring(parseConnstring(address), storage.authToken);
}

function backupCommand({ storage }: PageserverTarget, { lsn, mode }: BackupRequest): string {
  const position = lsn === undefined ? [] : [formatLsn(lsn)];
  const flags = mode === 'primary' ? ['--gzip'] : ['--gzip', '--replica'];
  return ['basebackup', storage.tenantId, storage.timelineId, ...position, ...flags].join(' ');
}

export const libpqProtocol: PageserverProtocol = {
  async *baseBackup(target, request, signal) {
    const connection = await WireConnection.open(connstringOf(target), {
      parameters: { application_name: 'compute_ctl', options: `-c neon.compute_mode=${request.mode}` },
      idleTimeoutMs: 0,
      signal,
    });
    try {
      request.onConnected();
      for await (const message of connection.stream(backupCommand(target, request))) {
        if (message.kind === 'copyData') yield* message.pieces;
        // A pageserver that fails halfway still closes its tar properly, so nothing short of this proves success.
        else if (message.kind === 'commandComplete') return;
      }
      throw new Error(`${connection.peer} ended the base backup without saying that it is complete`);
    } catch (error) {
      throw error instanceof ServerError ? explain(`${connection.peer} answered ERROR`, error) : error;
    } finally {
      connection.close();
    }
  },

  async lease(target, lsn, signal) {
    const { storage, shardId } = target;
    const tenantShard = shardId === UNSHARDED ? storage.tenantId : `${storage.tenantId}-${shardId}`;
    const parameters = { application_name: 'compute_ctl' };
    const connection = await WireConnection.open(connstringOf(target), { parameters, idleTimeoutMs: 0, signal });
    try {
      const [row] = await connection.query(`lease lsn ${tenantShard} ${storage.timelineId} ${formatLsn(lsn)}`);
      if (row?.valid_until === null) return 'refused';
      if (!/^\d+$/.test(row?.valid_until ?? '')) throw new Error(`${connection.peer} gave no time in valid_until`);
      return Number(row?.valid_until);
    } finally {
      connection.close();
    }
  },
};
