import * as v from 'valibot';
import { messageOf } from '../system/errors.ts';
import { settingValue } from './conf-text.ts';
import { parseConnstring } from './connstring.ts';
import { readSafekeepers } from './neon-safekeepers.ts';
import type { NeonStorageSpec, Shard } from './neon-spec.ts';
import type { Problem } from './problems.ts';
import type { CheckedSpec } from './schema/document.ts';
import { neonId } from './schema/neon.ts';

export const NEON_FIELDS = ['tenant_id', 'timeline_id', 'pageserver_connection_info', 'pageserver_connstring'] as const;
export const NEON_SETTINGS = ['neon.tenant_id', 'neon.timeline_id', 'neon.pageserver_connstring'];

const MOST_SHARDS = 255;

type Pageservers = Pick<NeonStorageSpec, 'protocol' | 'shards' | 'stripeSize'>;

/** Finds each part of Neon storage in whichever of its places the spec has it, or adds to `problems`. */
export function readNeonStorage(spec: CheckedSpec, problems: Problem[]): NeonStorageSpec | undefined {
  const attempt = <T>(path: string, read: () => T): T | undefined => {
    try {
      return read();
    } catch (error) {
      problems.push({ path, message: messageOf(error) });
      return undefined;
    }
  };
  const info = spec.pageserver_connection_info;
  const tenantId = attempt('tenant_id', () => readId(spec, 'tenant_id'));
  const timelineId = attempt('timeline_id', () => readId(spec, 'timeline_id'));
  const pageservers = info
    ? attempt('pageserver_connection_info', () => readConnectionInfo(info))
    : attempt('pageserver_connstring', () => readConnstringList(spec));
  const safekeepers = readSafekeepers(spec, problems);
  if (!tenantId || !timelineId || !pageservers || !safekeepers) return undefined;
  const authToken = spec.storage_auth_token ?? undefined;
  return { kind: 'neon', tenantId, timelineId, ...pageservers, ...safekeepers, authToken };
}

function setting(spec: CheckedSpec, name: string): string | undefined {
  return settingValue(spec.cluster?.settings ?? [], name);
}

function readId(spec: CheckedSpec, field: 'tenant_id' | 'timeline_id'): string {
  const id = spec[field] ?? setting(spec, `neon.${field}`);
  if (id === undefined) throw new Error(`is required on Neon storage, here or as the setting neon.${field}`);
  if (!v.is(neonId, id)) throw new Error(`the setting neon.${field} must be 32 hex digits`);
  return id.toLowerCase();
}

function shardIds(count: number): [string, ...string[]] {
  const id = (number: number): string => Buffer.of(number, count).toString('hex');
  return [id(0), ...Array.from({ length: count - 1 }, (_, index) => id(index + 1))];
}

function checkAddress(address: string, protocol: Pageservers['protocol'], shard: string): string {
  try {
    const connstring = protocol === 'libpq' ? parseConnstring(address) : undefined;
    if (connstring && !connstring.has('host') && !connstring.has('hostaddr')) throw new Error('names no host');
    if (protocol === 'grpc' && !(/^(grpc|http):\/\/./.test(address) && URL.canParse(address))) {
      throw new Error('is not a grpc:// URL');
    }
  } catch (error) {
    throw new Error(`the address of shard ${shard} ${messageOf(error)}`, { cause: error });
  }
  return address;
}

function readConnectionInfo(info: NonNullable<CheckedSpec['pageserver_connection_info']>): Pageservers {
  const protocol = info.prefer_protocol ?? 'libpq';
  if (info.shard_count > 1 && !info.stripe_size) throw new Error('stripe_size is required with more than one shard');
  const readShard = (id: string): Shard => {
    const listed = info.shards.get(id)?.pageservers ?? [];
    const [first, ...others] = listed.flatMap((pageserver, index) => {
      const address = pageserver[`${protocol}_url`];
      // Only the first is read from. The others are asked for leases, if they can be reached.
      if (!address && index > 0) return [];
      if (!address) throw new Error(`a pageserver of shard ${id} has no ${protocol}_url`);
      return checkAddress(address, protocol, id);
    });
    if (first === undefined) throw new Error(`shards has no pageserver for shard ${id}`);
    return { id, pageservers: [first, ...others], libpqUrl: listed[0]?.libpq_url ?? undefined };
  };
  const [first, ...others] = shardIds(info.shard_count);
  return { protocol, shards: [readShard(first), ...others.map(readShard)], stripeSize: info.stripe_size || undefined };
}

function readConnstringList(spec: CheckedSpec): Pageservers {
  const list = spec.pageserver_connstring ?? setting(spec, 'neon.pageserver_connstring');
  if (!list)
    throw new Error('Neon storage needs this, pageserver_connection_info or the setting neon.pageserver_connstring');
  const addresses = list.split(',', MOST_SHARDS + 1).map((address) => address.trim());
  const stripeSize = spec.shard_stripe_size || readStripeSizeSetting(spec);
  if (addresses.length > MOST_SHARDS) throw new Error(`lists more than ${MOST_SHARDS} shards`);
  if (addresses.length > 1 && !stripeSize) {
    throw new Error(
      `lists ${addresses.length} shards, so shard_stripe_size or the setting neon.stripe_size is required`,
    );
  }
  const protocol = list.trimStart().startsWith('grpc://') ? 'grpc' : 'libpq';
  const readShard = (id: string, number: number): Shard => {
    const address = checkAddress(addresses[number] ?? '', protocol, id);
    return { id, pageservers: [address], libpqUrl: protocol === 'libpq' ? address : undefined };
  };
  const [first, ...others] = shardIds(addresses.length === 1 ? 0 : addresses.length);
  return {
    protocol,
    stripeSize,
    shards: [readShard(first, 0), ...others.map((id, index) => readShard(id, index + 1))],
  };
}

function readStripeSizeSetting(spec: CheckedSpec): number | undefined {
  const size = setting(spec, 'neon.stripe_size');
  if (size === undefined || size === '0') return undefined;
  if (!/^[1-9]\d{0,9}$/.test(size)) throw new Error('the setting neon.stripe_size must be a whole number of pages');
  return Number(size);
}
