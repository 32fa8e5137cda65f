import * as v from 'valibot';
import type { Mode } from '../spec.ts';
import {
  dictionary,
  either,
  fields,
  isRecord,
  keyword,
  lsn,
  optional,
  readWith,
  refusingLists,
  scalar,
  text,
  wholeNumber,
} from './building-blocks.ts';
import { cluster, delta } from './cluster.ts';
import { hostAndPort, neonId, pageserverConnectionInfo, safekeeperConnstrings } from './neon.ts';
import { storage } from './storage.ts';

const namedMode = v.pipe(
  keyword({ Primary: 'primary', Replica: 'replica', Static: 'static' }),
  readWith((kind: Mode['kind']): Mode => {
    if (kind === 'static') throw new Error('Static needs its LSN, as in {"Static": "0/16B3748"}');
    return { kind };
  }),
);

const staticMode = v.pipe(
  dictionary(keyword({ Static: 'static' }), lsn),
  readWith((entries: Map<string, bigint>): Mode => {
    const position = entries.get('static');
    if (position === undefined) throw new Error('must be "Primary", "Replica" or {"Static": "0/16B3748"}');
    return { kind: 'static', lsn: position };
  }),
);

/** serde also reads a variant without a value in this form. */
const modeWithNull = v.pipe(
  v.union([v.strictObject({ Primary: v.null() }), v.strictObject({ Replica: v.null() })]),
  v.transform((given): Mode => ({ kind: 'Primary' in given ? 'primary' : 'replica' })),
);

const mode = either(
  isRecord,
  either((input) => v.is(modeWithNull, input), modeWithNull, staticMode),
  namedMode,
);

const fileName = v.pipe(v.string(), v.regex(/^(?!\.\.?$)[^/\0]+$/, 'must be a plain file name'));

const remoteExtensions = fields({
  public_extensions: optional(v.array(text), 'Extensions on offer.'),
  custom_extensions: optional(v.array(text), 'More extensions on offer.'),
  library_index: optional(dictionary(text, text), 'The extension that holds each library.'),
  extension_data: optional(
    dictionary(fileName, fields({ control_data: dictionary(fileName, text), archive_path: v.nullish(v.string()) })),
    "Each extension's control files.",
  ),
});

const pgbouncerSettings = dictionary(
  v.pipe(v.string(), v.regex(/^\w+$/, 'is not the name of a pgbouncer setting')),
  v.pipe(
    scalar,
    v.check((value) => !/[\r\n]/.test(value), 'must be one line'),
  ),
);

const localProxyConfig = refusingLists(
  v.looseObject({
    jwks: v.nullish(v.array(refusingLists(v.looseObject({ role_names: v.nullish(v.array(v.string())) })))),
  }),
);

const auditLevel = keyword({
  Disabled: 'disabled',
  Base: 'base',
  Log: 'base',
  Extended: 'extended',
  Hipaa: 'extended',
  Full: 'full',
});

const activity = fields({
  ignore_roles: optional(v.array(text), 'Sessions of these roles.'),
  ignore_applications: optional(v.array(text), 'Sessions with one of these as their application_name.'),
  ignore_databases: optional(v.array(text), 'Sessions in these databases, short ones too.'),
  ignore_replication: optional(v.boolean(), 'Standbys, subscribers and subscriptions.'),
});

const unsupported = v.pipe(
  v.unknown(),
  v.check(() => false, 'is not supported: it belongs to lakebase mode'),
);

/** compute_ctl takes 64 bits. At that size it does not matter that the last digits are lost. */
const amount = (least: number): v.GenericSchema<number> => wholeNumber(least, 2 ** 64);
/** compute_ctl takes 0, which means nothing there. */
const positiveOrUnset = v.pipe(
  amount(0),
  v.transform((number) => number || undefined),
);

const schemaLink = optional(v.string(), 'Where an editor finds the JSON Schema.');

export const specDocument = fields({
  $schema: schemaLink,
  format_version: optional(v.number(), 'Accepted, and not used.'),
  timestamp: optional(v.unknown(), 'Accepted, and not used.'),
  operation_uuid: optional(text, 'Delta operations run once under this id.'),
  features: optional(v.array(v.string()), 'tls_experimental turns TLS on. Others are accepted.'),
  mode: optional(mode, '"Primary" (default), "Replica" or {"Static": LSN}.'),
  storage: optional(storage, 'Where the data comes from, unless the spec names Neon storage.'),
  cluster: optional(cluster, 'Roles, databases and settings.'),
  delta_operations: optional(v.array(delta), 'Deletes and renames.'),
  skip_pg_catalog_updates: optional(v.boolean(), 'Leave roles and databases as they are.'),
  reconfigure_concurrency: optional(positiveOrUnset, 'The most connections that applying a spec uses. Default: 1.'),
  drop_subscriptions_before_start: optional(v.boolean(), 'Drop all subscriptions, once for each timeline.'),
  suspend_timeout_seconds: optional(
    amount(-(2 ** 63)),
    'Idle time until suspendable. Negative: never. 0 (default): 300.',
  ),
  activity: optional(activity, 'What does not keep the compute awake.'),

  tenant_id: optional(neonId, 'Neon storage. Default: the setting neon.tenant_id.'),
  timeline_id: optional(neonId, 'Neon storage. Default: the setting neon.timeline_id.'),
  pageserver_connection_info: optional(pageserverConnectionInfo, "Neon storage: each shard's pageservers."),
  pageserver_connstring: optional(text, 'Older form: one connection string for each shard, separated by commas.'),
  shard_stripe_size: optional(positiveOrUnset, 'Goes with pageserver_connstring.'),
  safekeeper_connstrings: optional(
    safekeeperConnstrings,
    'host:port each, or postgresql:// URLs. Default: the setting neon.safekeepers.',
  ),
  safekeepers_generation: optional(wholeNumber(0), 'The generation of the list of safekeepers.'),
  storage_auth_token: optional(text, 'The password for pageservers and safekeepers.'),
  project_id: optional(text, 'A label, also in audit records.'),
  branch_id: optional(text, 'A label.'),
  endpoint_id: optional(text, "A label, also in audit records and the file cache's address."),

  swap_size_bytes: optional(amount(0), 'Takes effect with --resize-swap-on-bind.'),
  disk_quota_bytes: optional(amount(0), 'Takes effect with --set-disk-quota-for-fs.'),
  disable_lfc_resizing: optional(v.boolean(), 'Keep the vm-monitor from sizing the file cache.'),
  remote_extensions: optional(remoteExtensions, 'Extensions to fetch from --remote-ext-base-url on demand.'),
  pgbouncer_settings: optional(pgbouncerSettings, 'Merged into the [pgbouncer] section of pgbouncer.ini.'),
  local_proxy_config: optional(localProxyConfig, "Written to local_proxy's config file."),
  audit_log_level: optional(auditLevel, 'What pgaudit records. Default: Disabled.'),
  logs_export_host: optional(
    either((input) => input === '', v.literal(''), hostAndPort),
    'host:port of a syslog receiver for the Postgres log.',
  ),
  endpoint_storage_addr: optional(text, "host:port of the store for the file cache's state."),
  endpoint_storage_token: optional(text, 'The bearer token for that store.'),
  autoprewarm: optional(v.boolean(), 'Prewarm the file cache after the start.'),
  offload_lfc_interval_seconds: optional(amount(1), "Save the file cache's state this often."),
  databricks_settings: optional(unsupported, 'Refused.'),
});

/** The fields that between them say where the data comes from. */
export const storageFields = fields({
  ...v.pick(specDocument, [
    'mode',
    'storage',
    'tenant_id',
    'timeline_id',
    'pageserver_connection_info',
    'pageserver_connstring',
    'shard_stripe_size',
    'safekeeper_connstrings',
  ]).entries,
  cluster: v.nullish(fields({ settings: cluster.entries.settings })),
});

const computeCtlConfig = fields({
  jwks: optional(fields({ keys: v.nullish(v.array(v.unknown())) }), 'Public keys that API tokens are checked against.'),
  tls: optional(fields({ key_path: text, cert_path: text }), 'The key and certificate for Postgres, in PEM.'),
});

export const configDocument = fields({
  $schema: schemaLink,
  spec: optional(specDocument, 'Null starts the agent empty, to wait for /configure.'),
  compute_ctl_config: optional(computeCtlConfig, "The agent's own settings."),
});

/** A spec as it is written in JSON. */
export type SpecDocument = v.InferInput<typeof specDocument>;
/** A config file or `/configure` body as it is written in JSON. */
export type ConfigDocument = v.InferInput<typeof configDocument>;
/** A spec whose fields are each valid. */
export type CheckedSpec = v.InferOutput<typeof specDocument>;
