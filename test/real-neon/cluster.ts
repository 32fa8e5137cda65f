import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { formatSetting, settingsOf } from '../../src/spec/conf-text.ts';
import { call } from '../support/agent-process.ts';
import { freePort, postgresUser } from '../support/machine.ts';
import { postgresDirectory } from '../support/plain-postgres.ts';
import { neonProgram } from './installation.ts';

const SETTINGS = {
  listen_addresses: '127.0.0.1',
  shared_preload_libraries: 'neon',
  shared_buffers: '128MB',
  wal_level: 'logical',
  fsync: 'off',
  restart_after_crash: 'off',
  synchronous_standby_names: 'walproposer',
  max_replication_write_lag: '15MB',
  max_replication_flush_lag: '10GB',
};

const toml = (table: object) =>
  Object.entries(table)
    .map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`)
    .join('');
const address = (port: number) => `127.0.0.1:${port}`;
const newId = () => randomBytes(16).toString('hex');

async function ports<Name extends string>(...names: Name[]) {
  const taken = {} as Record<Name, number>;
  for (const name of names) taken[name] = await freePort();
  return taken;
}

/** Neon's real servers on loopback, run by `neon_local`, with one timeline. */
export class RealNeon {
  readonly directory = postgresDirectory();
  readonly tenantId = newId();
  readonly timelineId = newId();
  readonly pageservers = [];
  readonly safekeepers = [];
  controllerPort = 0;

  static async start({ pageservers = 1, safekeepers = 1, leaseLength = '10m' } = {}) {
    const neon = new RealNeon();
    for (let id = 1; id <= pageservers; id++) neon.pageservers.push({ id, ...(await ports('pg', 'http', 'grpc')) });
    for (let id = 1; id <= safekeepers; id++) neon.safekeepers.push({ id, ...(await ports('pg', 'http')) });
    const { broker, controller, storage } = await ports('broker', 'controller', 'storage');
    neon.controllerPort = controller;
    const trust = { pg_auth_type: 'Trust', http_auth_type: 'Trust', grpc_auth_type: 'Trust' };
    const config = [
      toml({
        default_tenant_id: neon.tenantId,
        control_plane_api: `http://${address(controller)}/upcall/v1/`,
        generate_local_ssl_certs: false,
      }),
      `[broker]\n${toml({ listen_addr: address(broker) })}`,
      `[endpoint_storage]\n${toml({ listen_addr: address(storage) })}`,
      ...neon.safekeepers.map(
        ({ id, pg, http }) =>
          `[[safekeepers]]\n${toml({ id, pg_port: pg, http_port: http, listen_addr: '127.0.0.1' })}`,
      ),
      ...neon.pageservers.flatMap(({ id, pg, http, grpc }) => [
        `[[pageservers]]\n${toml({ id, listen_pg_addr: address(pg), listen_http_addr: address(http), listen_grpc_addr: address(grpc), ...trust })}`,
        `[pageservers.remote_storage]\n${toml({ local_path: join(neon.directory, 'remote') })}`,
        `[pageservers.tenant_config]\n${toml({ lsn_lease_length: leaseLength, pitr_interval: '0s', gc_horizon: 0, gc_period: '0s' })}`,
      ]),
    ];
    writeFileSync(join(neon.directory, 'neon.toml'), config.join('\n'), { mode: 0o644 });
    await neon.local('init', '--config', 'neon.toml');
    try {
      await neon.local('start');
      await neon.local(
        'tenant',
        'create',
        '--tenant-id',
        neon.tenantId,
        '--timeline-id',
        neon.timelineId,
        '--pg-version',
        '17',
      );
    } catch (error) {
      await neon.stop();
      throw error;
    }
    return neon;
  }

  async local(...args: string[]) {
    const { POSTGRES_DISTRIB_DIR, PATH } = process.env;
    const options = { cwd: this.directory, uid: postgresUser?.uid, gid: postgresUser?.gid };
    await promisify(execFile)(neonProgram('neon_local'), args, {
      ...options,
      env: { POSTGRES_DISTRIB_DIR, PATH, USER: postgresUser?.name ?? process.env.USER },
    });
  }

  /** `home` is where `neon_local` keeps the server's pid file. */
  async killAndStart(home: string, server: string, ...which: string[]) {
    const pid = Number(readFileSync(join(this.directory, '.neon', home, `${server}.pid`), 'utf8'));
    process.kill(pid, 'SIGKILL');
    // This only tidies up after it.
    await this.local(server, 'stop', ...which, '-m', 'immediate');
    await this.local(server, 'start', ...which);
  }

  /** A Primary's spec, as a control plane sends it at a wake-up. */
  spec({ pageserver = this.pageservers[0], cluster = {}, ...rest } = {}) {
    const isPrimary = (rest.mode ?? 'Primary') === 'Primary';
    const safekeepers = this.safekeepers.map(({ pg }) => address(pg));
    const following = rest.mode === 'Replica' && {
      primary_conninfo: `host=127.0.0.1 port=${this.safekeepers[0].pg} options='-c timeline_id=${this.timelineId} tenant_id=${this.tenantId}' application_name=replica replication=true`,
    };
    const settings = { ...SETTINGS, ...following, ...(isPrimary && { 'neon.safekeepers': safekeepers.join() }) };
    return {
      format_version: 1,
      tenant_id: this.tenantId,
      timeline_id: this.timelineId,
      pageserver_connstring: `postgres://no_user@${address(pageserver.pg)}`,
      safekeeper_connstrings: safekeepers,
      skip_pg_catalog_updates: true,
      suspend_timeout_seconds: -1,
      mode: 'Primary',
      ...rest,
      cluster: {
        roles: [],
        databases: [],
        postgresql_conf: `${settingsOf(settings).map(formatSetting).join('\n')}\n`,
        ...cluster,
      },
    };
  }

  /** Asks a pageserver or the storage controller. */
  async ask(port: number, method: string, path: string, body?: object) {
    const answer = await call(method, `http://${address(port)}${path}`, body, { 'content-type': 'application/json' });
    if (answer.status >= 300) throw new Error(`${method} ${path}: ${answer.status} ${JSON.stringify(answer.body)}`);
    return answer.body;
  }

  /** The pageserver that has the tenant now. */
  async attached() {
    const { shards } = await this.ask(this.controllerPort, 'GET', `/control/v1/tenant/${this.tenantId}`);
    return this.pageservers.find(({ id }) => id === shards[0].node_attached);
  }

  async stop() {
    await this.local('stop', '--mode', 'immediate');
    rmSync(this.directory, { recursive: true, force: true, maxRetries: 3 });
  }
}
