import { randomBytes } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { scratchDirectory, testPostgres } from '../machine.ts';
import { type Backup, provideBackup } from './backup.ts';
import { DressedBuild } from './build.ts';
import { Pageserver } from './pageserver.ts';
import { Safekeeper } from './safekeeper.ts';

/** As on a timeline that has had a primary. */
const USUAL_SEED = ['CREATE SCHEMA neon', "CREATE EXTENSION neon SCHEMA neon VERSION '1.0'"];

/** No walproposer runs to acknowledge commits, so a promoted stand-in must not wait for one. */
const STAND_IN_CONF =
  "listen_addresses = '127.0.0.1'\nshared_buffers = 16MB\nfsync = off\nsynchronous_commit = local\n";

export interface NeonClusterOptions {
  /** One pageserver each. The default, 0, means unsharded. */
  shards?: number;
  /** Default: 3. */
  safekeepers?: number;
  /** What every server demands, and what specs carry. */
  token?: string;
  protocol?: 'libpq' | 'grpc';
  /** One-line statements that have been run in the backup's database `postgres`. Give none for a new timeline. */
  seed?: string[];
}

type Json = Record<string, unknown>;

export interface NeonCluster {
  pgbin: string;
  build: DressedBuild;
  backup: Backup;
  /** Where the backup ends, and what the safekeepers and the sync report at first. */
  lsn: string;
  tenantId: string;
  timelineId: string;
  /** By shard number. */
  pageservers: [Pageserver, ...Pageserver[]];
  safekeepers: Safekeeper[];
  /** A Primary's spec. Overrides replace its fields, except that `cluster` is merged. */
  spec(overrides?: Json & { cluster?: Json }): Json & { cluster: Json };
  /** `pageserver_connection_info` with these pageservers, a list for each shard. */
  connectionInfo(shards: Pageserver[][]): Json;
  /** One that no spec names yet, to move to. */
  addPageserver(): Promise<Pageserver>;
  stop(): Promise<void>;
}

/**
 * Stand-ins for Neon's storage, on real sockets in this process, with a Postgres to match. Nothing receives WAL, so every
 * start begins from the same backup.
 */
export async function startNeonCluster(options: NeonClusterOptions = {}): Promise<NeonCluster> {
  const { shards: shardCount = 0, token, protocol = 'libpq', seed = USUAL_SEED } = options;
  const root = scratchDirectory();
  const build = await DressedBuild.create(root, testPostgres);
  const backup = await provideBackup(root, { pgbin: build.pgbin, seed });
  build.setSyncLsn(backup.lsn);

  const safekeepers = Array.from({ length: options.safekeepers ?? 3 }, () => new Safekeeper(backup.lsn, token));
  await Promise.all(safekeepers.map(({ wire }) => wire.start()));
  const servers: { stop(): Promise<void> }[] = [...safekeepers];
  const addPageserver = async () => {
    const pageserver = await new Pageserver(backup, token).start(protocol);
    servers.push(pageserver);
    return pageserver;
  };
  const pageservers: NeonCluster['pageservers'] = [await addPageserver()];
  while (pageservers.length < shardCount) pageservers.push(await addPageserver());

  const connectionInfo = (shards: Pageserver[][]) => ({
    shard_count: shardCount,
    stripe_size: shardCount > 0 ? 2048 : null,
    prefer_protocol: protocol,
    shards: Object.fromEntries(
      shards.map((listed, number) => [
        Buffer.of(number, shardCount).toString('hex'),
        { pageservers: listed.map(({ libpqUrl, grpcUrl }, id) => ({ id, libpq_url: libpqUrl, grpc_url: grpcUrl })) },
      ]),
    ),
  });
  const [tenantId, timelineId] = [randomBytes(16).toString('hex'), randomBytes(16).toString('hex')];

  return {
    ...{ pgbin: build.pgbin, build, backup, lsn: backup.lsn, tenantId, timelineId },
    ...{ pageservers, safekeepers, connectionInfo, addPageserver },
    spec: ({ cluster, ...fields } = {}) => ({
      format_version: 1,
      tenant_id: tenantId,
      timeline_id: timelineId,
      pageserver_connection_info: connectionInfo(pageservers.map((pageserver) => [pageserver])),
      safekeeper_connstrings: safekeepers.map(({ address }) => address),
      storage_auth_token: token,
      ...fields,
      cluster: { roles: [], databases: [], postgresql_conf: STAND_IN_CONF, ...cluster },
    }),
    async stop() {
      await Promise.all(servers.map((server) => server.stop()));
      await rm(root, { recursive: true, force: true });
    },
  };
}
