import { join } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import { loadSync, type MethodDefinition } from '@grpc/proto-loader';
import { explain } from '../../system/errors.ts';
import { onAbort, withDeadline } from '../../system/time.ts';
import type { PageserverProtocol, PageserverTarget } from './pageserver.ts';

const CONNECT_TIMEOUT_MS = 10_000;
const CHANNEL_OPTIONS: grpc.ChannelOptions = {
  // A shared connection would make a retry wait out the library's own back-off.
  'grpc.use_local_subchannel_pool': 1,
  'grpc.enable_retries': 0,
  'grpc.enable_http_proxy': 0,
  'grpc.enable_channelz': 0,
  'grpc.service_config_disable_resolution': 1,
};

interface PageService {
  GetBaseBackup: MethodDefinition<{ lsn: string; replica: boolean; compression: 'GZIP' }, { chunk?: Buffer }>;
  LeaseLsn: MethodDefinition<{ lsn: string }, { expires?: { seconds?: number; nanos?: number } }>;
}

const definitions = loadSync(join(import.meta.filename, '../page-service.proto'), { longs: Number });
const service = definitions['page_api.PageService'] as unknown as PageService;

export const grpcProtocol: PageserverProtocol = {
  async *baseBackup(target, { lsn = 0n, mode, onConnected }, signal) {
    const { client, peer } = await connect(target, signal);
    onConnected();
    const { path, requestSerialize, responseDeserialize } = service.GetBaseBackup;
    const request = { lsn: String(lsn), replica: mode !== 'primary', compression: 'GZIP' as const };
    const call = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, request, metadata(target));
    // Cancelling is reported as an error too, when nobody is reading any more.
    call.on('error', () => undefined);
    const hangUp = (): void => {
      call.cancel();
      client.close();
    };
    const release = onAbort(signal, hangUp);
    try {
      for await (const { chunk } of call as AsyncIterable<{ chunk?: Buffer }>) if (chunk) yield chunk;
    } catch (error) {
      throw explain(peer, error);
    } finally {
      release();
      hangUp();
    }
  },

  async lease(target, lsn, signal) {
    const { client, peer } = await connect(target, signal);
    const { path, requestSerialize, responseDeserialize } = service.LeaseLsn;
    let release = (): void => undefined;
    try {
      return await new Promise((resolve, reject) => {
        const request = { lsn: String(lsn) };
        const settle: grpc.requestCallback<ReturnType<typeof responseDeserialize>> = (error, grant) => {
          if (error?.code === grpc.status.FAILED_PRECONDITION) resolve('refused');
          else if (grant?.expires) resolve((grant.expires.seconds ?? 0) * 1000 + (grant.expires.nanos ?? 0) / 1e6);
          else reject(explain(peer, error ?? 'the lease has no expiry time'));
        };
        const call = client.makeUnaryRequest(
          path,
          requestSerialize,
          responseDeserialize,
          request,
          metadata(target),
          settle,
        );
        release = onAbort(signal, () => call.cancel());
      });
    } finally {
      release();
      client.close();
    }
  },
};

/** Also returns if the connection failed: the first call then fails with the reason, which the channel keeps to itself. */
async function connect(
  { address }: PageserverTarget,
  signal: AbortSignal,
): Promise<{ client: grpc.Client; peer: string }> {
  const { hostname, port } = new URL(address);
  const peer = `${hostname}:${port || 80}`;
  const client = new grpc.Client(`dns:${peer}`, grpc.credentials.createInsecure(), CHANNEL_OPTIONS);
  const channel = client.getChannel();
  const pending = [grpc.connectivityState.IDLE, grpc.connectivityState.CONNECTING];
  try {
    await withDeadline(`connecting to ${peer}`, CONNECT_TIMEOUT_MS, signal, async () => {
      for (let state; pending.includes((state = channel.getConnectivityState(true)));) {
        const current = state;
        await new Promise((changed) => channel.watchConnectivityState(current, Infinity, changed));
      }
    });
    return { client, peer };
  } catch (error) {
    client.close();
    throw error;
  }
}

function metadata({ storage, shardId }: PageserverTarget): grpc.Metadata {
  const entries = new grpc.Metadata();
  entries.set('neon-tenant-id', storage.tenantId);
  entries.set('neon-timeline-id', storage.timelineId);
  entries.set('neon-shard-id', shardId);
  if (storage.authToken !== undefined) entries.set('authorization', `Bearer ${storage.authToken}`);
  return entries;
}
