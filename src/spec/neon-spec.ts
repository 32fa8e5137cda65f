import type { HostAndPort } from './connstring.ts';

export interface NeonStorageSpec {
  kind: 'neon';
  tenantId: string;
  timelineId: string;
  protocol: 'libpq' | 'grpc';
  /** In order of shard number. */
  shards: [Shard, ...Shard[]];
  stripeSize: number | undefined;
  safekeepers: HostAndPort[];
  safekeepersGeneration: number | undefined;
  authToken: string | undefined;
}

export interface Shard {
  /** The shard's number and the shard count, two hex digits each. `0000` if the tenant is not sharded. */
  id: string;
  /** Addresses in the storage's `protocol`. */
  pageservers: [string, ...string[]];
  /** What Postgres itself connects to. */
  libpqUrl: string | undefined;
}
