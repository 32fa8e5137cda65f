import { readFileSync } from 'node:fs';
import type { AgentOptions } from '../../spec/agent-options.ts';
import { settingsOf } from '../../spec/conf-text.ts';
import { formatHostAndPort } from '../../spec/connstring.ts';
import { formatLsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import type { Spec } from '../../spec/spec.ts';
import type { CatalogOverrides, ModeConfiguration } from '../run-mode.ts';

const LOCALE = 'C.UTF-8';

export interface NeonSettingsContext extends CatalogOverrides {
  options: Pick<AgentOptions, 'connstr' | 'privilegedRole' | 'internalHttpPort'>;
  /** The server began as a replica. */
  isPromoted: boolean;
  forbidsOvercommit: boolean;
}

/** Neon's lines of postgresql.conf. */
export function neonSettings(
  spec: Spec,
  storage: NeonStorageSpec,
  context: NeonSettingsContext,
): Omit<ModeConfiguration, 'files'> {
  const { options, isPromoted, forbidsOvercommit, disablesSubscribers, liftsSizeLimit } = context;
  const { mode } = spec;
  const adminHost = options.connstr?.get('host');
  const promotion = { 'neon.safekeepers': safekeeperList(storage), synchronous_standby_names: 'walproposer' };
  return {
    defaults: settingsOf({ unix_socket_directories: adminHost?.startsWith('/') ? adminHost : '/tmp' }),
    derived: settingsOf({
      // Postgres maps pages to shards as soon as it reads the connstring.
      'neon.stripe_size': storage.stripeSize,
      'neon.pageserver_connstring': pageserverList(storage),
      'neon.safekeepers': safekeeperList(storage),
      'neon.tenant_id': storage.tenantId,
      'neon.timeline_id': storage.timelineId,
      'neon.project_id': spec.projectId,
      'neon.branch_id': spec.branchId,
      'neon.endpoint_id': spec.endpointId,
      lc_messages: LOCALE,
      lc_monetary: LOCALE,
      lc_time: LOCALE,
      lc_numeric: LOCALE,
      'neon.compute_mode': mode.kind,
      hot_standby: mode.kind === 'primary' ? undefined : 'on',
      recovery_target_lsn: mode.kind === 'static' ? formatLsn(mode.lsn) : undefined,
      // The usual kind reserves a segment all at once, which fails if it needs swap.
      dynamic_shared_memory_type: forbidsOvercommit ? 'mmap' : undefined,
      'neon.privileged_role_name': options.privilegedRole,
    }),
    overrides: settingsOf({
      // Whatever the spec says: without these a commit would be acknowledged before the safekeepers have it.
      ...(isPromoted && mode.kind === 'primary' && promotion),
      'neon.extension_server_port': options.internalHttpPort,
      'neon.disable_logical_replication_subscribers': String(disablesSubscribers),
      'neon.max_cluster_size': liftsSizeLimit ? -1 : undefined,
    }),
  };
}

/** All shards or none: an entry's place in the list is its shard number. */
function pageserverList({ shards }: NeonStorageSpec): string | undefined {
  const urls = shards.map(({ libpqUrl }) => libpqUrl);
  return urls.includes(undefined) ? undefined : urls.join(',');
}

function safekeeperList({ safekeepers, safekeepersGeneration }: NeonStorageSpec): string | undefined {
  if (safekeepers.length === 0) return undefined;
  const prefix = safekeepersGeneration === undefined ? '' : `g#${safekeepersGeneration}:`;
  return prefix + safekeepers.map(formatHostAndPort).join(',');
}

export function kernelForbidsOvercommit(): boolean {
  try {
    return readFileSync('/proc/sys/vm/overcommit_memory', 'utf8').trim() === '2';
  } catch {
    return false;
  }
}
