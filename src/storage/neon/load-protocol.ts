import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import type { PageserverProtocol } from './pageserver.ts';

/** gRPC's libraries are loaded only by a spec that uses them. */
export async function loadProtocol({ protocol }: NeonStorageSpec): Promise<PageserverProtocol> {
  return protocol === 'grpc' ? (await import('./grpc.ts')).grpcProtocol : (await import('./libpq.ts')).libpqProtocol;
}
