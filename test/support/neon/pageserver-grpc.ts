import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import * as grpc from '@grpc/grpc-js';
import { formatLsn } from '../../../src/spec/lsn.ts';
import { GARBAGE, LATE_ERROR, REFUSAL } from './faults.ts';
import type { PageserverModel, PageserverRequest } from './pageserver-model.ts';

const CHUNK_BYTES = 256 * 1024;
const GZIP = 2n;

export interface GrpcFront {
  port: number;
  openConnections(): number;
  stop(): Promise<void>;
}

// Messages are coded here by field number, so that a slip in the agent's .proto cannot cancel itself out.
function varint(value: number): Buffer {
  const rest = Math.floor(value / 128);
  return rest === 0 ? Buffer.of(value) : Buffer.concat([Buffer.of((value % 128) | 128), varint(rest)]);
}
const numberField = (field: number, value: number) => Buffer.concat([varint(field << 3), varint(value)]);
const bytesField = (field: number, bytes: Buffer) =>
  Buffer.concat([varint((field << 3) | 2), varint(bytes.length), bytes]);

/** Both requests hold only numbers. */
function readNumberFields(message: Buffer): Map<number, bigint> {
  const numbers: bigint[] = [];
  let [value, shift] = [0n, 0n];
  for (const byte of message) {
    [value, shift] = [value | (BigInt(byte & 127) << shift), shift + 7n];
    if (byte >= 128) continue;
    numbers.push(value);
    [value, shift] = [0n, 0n];
  }
  return new Map(numbers.flatMap((tag, index) => (index % 2 ? [] : [[Number(tag >> 3n), numbers[index + 1] ?? 0n]])));
}

function method(name: string, responseStream: boolean): grpc.MethodDefinition<Buffer, Buffer> {
  const same = (bytes: Buffer) => bytes;
  const coding = {
    requestSerialize: same,
    requestDeserialize: same,
    responseSerialize: same,
    responseDeserialize: same,
  };
  return { path: `/page_api.PageService/${name}`, requestStream: false, responseStream, ...coding };
}

function readRequest({ metadata, request }: { metadata: grpc.Metadata; request: Buffer }): PageserverRequest {
  const header = (name: string) => metadata.get(name)[0]?.toString();
  const lsn = readNumberFields(request).get(1);
  return {
    protocol: 'grpc',
    tenantId: header('neon-tenant-id') ?? '',
    timelineId: header('neon-timeline-id') ?? '',
    shardId: header('neon-shard-id'),
    lsn: lsn ? formatLsn(lsn) : undefined,
    token: /^Bearer (.*)$/.exec(header('authorization') ?? '')?.[1],
    at: Date.now(),
  };
}

/** A real gRPC server, behind a listener of our own so that its connections can be reset. */
export async function serveGrpc(model: PageserverModel, token: string | undefined): Promise<GrpcFront> {
  const sockets = new Set<Socket>();
  const reset = (peer: string) => [...sockets].find(({ remotePort }) => peer.endsWith(`:${remotePort}`))?.destroy();
  const isStranger = (request: PageserverRequest) => token !== undefined && request.token !== token;
  const unauthenticated = { code: grpc.status.UNAUTHENTICATED, details: 'invalid token' };
  const refusal = { code: grpc.status.NOT_FOUND, details: REFUSAL };

  const backup: grpc.handleServerStreamingCall<Buffer, Buffer> = (call) => {
    const fields = readNumberFields(call.request);
    const gzip = fields.get(4) === GZIP && !fields.get(3);
    const request = { ...readRequest(call), replica: fields.get(2) === 1n, gzip };
    if (isStranger(request)) return void call.emit('error', unauthenticated);
    const { pieces, fault } = model.serveBackup(request, CHUNK_BYTES);
    if (fault === 'refuse') return void call.emit('error', refusal);
    for (const piece of pieces) call.write(bytesField(1, piece));
    if (fault === 'garbage') call.write(bytesField(1, GARBAGE));
    if (fault === 'reset') call.write(bytesField(1, Buffer.alloc(0)), () => reset(call.getPeer()));
    else if (fault === 'error-after-tar') call.emit('error', { code: grpc.status.INTERNAL, details: LATE_ERROR });
    else if (fault !== 'stall') call.end();
  };

  const lease: grpc.handleUnaryCall<Buffer, Buffer> = (call, reply) => {
    const request = readRequest(call);
    if (isStranger(request)) return reply(unauthenticated);
    const { validUntil, fault } = model.serveLease(request);
    if (fault === 'stall') return;
    if (fault === 'reset') return void reset(call.getPeer());
    if (fault) return fault === 'refuse' ? reply(refusal) : reply(null, GARBAGE);
    if (validUntil === undefined) return reply({ code: grpc.status.FAILED_PRECONDITION, details: 'behind the cutoff' });
    const expires = [numberField(1, Math.floor(validUntil / 1000)), numberField(2, (validUntil % 1000) * 1e6)];
    reply(null, bytesField(1, Buffer.concat(expires)));
  };

  const server = new grpc.Server();
  server.addService({ backup: method('GetBaseBackup', true), lease: method('LeaseLsn', false) }, { backup, lease });
  const injector = server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
  const listener = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on('error', () => undefined).on('close', () => sockets.delete(socket)));
    injector.injectConnection(socket);
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  return {
    port: (listener.address() as AddressInfo).port,
    openConnections: () => sockets.size,
    async stop() {
      server.forceShutdown();
      for (const socket of sockets) socket.destroy();
      await new Promise((resolve) => listener.close(resolve));
    },
  };
}
