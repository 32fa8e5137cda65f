import * as v from 'valibot';
import { MOST_PROBLEMS, type Problem, shown, SpecError } from './problems.ts';
import { isRecord } from './schema/building-blocks.ts';
import { role } from './schema/cluster.ts';
import { roleOptions } from './schema/options.ts';
import type { Config } from './spec.ts';

type Json = Record<string, unknown>;
type Ignore = (path: string, message: string) => void;

const CATALOG_PATH = /^(cluster\.(roles|databases)|delta_operations)\[/;
const DELTA_ACTION = /^(delete|rename)_(db|role)$/i;

/**
 * compute_ctl looks at a role or a delta operation only when it applies it, so control planes send stored ones that it
 * never does. One such entry must not keep a compute from starting: where `parse` refuses nothing else, it is ignored
 * with a warning. `config` is `{spec, compute_ctl_config}`.
 */
export function parseIgnoringBadEntries<Parsed extends Config>(
  config: unknown,
  parse: (config: unknown) => Parsed,
): Parsed {
  try {
    return parse(config);
  } catch (error) {
    if (!(error instanceof SpecError) || !isRecord(config) || !isRecord(config.spec)) throw error;
    if (!error.problems.every(({ path }) => CATALOG_PATH.test(path))) throw error;
    const { spec } = config;
    const cluster = isRecord(spec.cluster) ? spec.cluster : {};
    const parseWith = (lists: Json, deltas: unknown): Parsed =>
      parse({ ...config, spec: { ...spec, cluster: { ...cluster, ...lists }, delta_operations: deltas } });

    const ignoredEntries: Problem[] = [];
    const ignore: Ignore = (path, message) => {
      if (ignoredEntries.length < MOST_PROBLEMS) ignoredEntries.push({ path, message });
    };
    let parsed = unlessRefused(() => parseWith({ roles: [], databases: [] }, []));
    if (parsed?.spec?.managesCatalog === false) {
      for (const { path, message } of error.problems)
        ignore(path, `${message}; ignored, as this compute leaves the catalog alone`);
    } else if (parsed?.spec?.storage.kind === 'neon') {
      parsed = unlessRefused(() =>
        parseWith({ roles: usableRoles(cluster.roles, ignore) }, knownDeltas(spec.delta_operations, ignore)),
      );
    }
    if (!parsed?.spec || ignoredEntries.length === 0) throw error;
    return { ...parsed, spec: { ...parsed.spec, ignoredEntries } };
  }
}

function unlessRefused<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error instanceof SpecError) return undefined;
    throw error;
  }
}

function knownDeltas(deltas: unknown, ignore: Ignore): unknown {
  if (!Array.isArray(deltas)) return deltas;
  return deltas.filter((delta: unknown, index) => {
    if (!isRecord(delta) || typeof delta.action !== 'string' || DELTA_ACTION.test(delta.action)) return true;
    ignore(`delta_operations[${index}].action`, `${shown(delta.action)} is not a known action; ignored`);
    return false;
  });
}

function usableRoles(roles: unknown, ignore: Ignore): unknown {
  if (!Array.isArray(roles)) return roles;
  const lastIndex = new Map(roles.map((entry: unknown, index) => [isRecord(entry) && entry.name, index]));
  return roles.flatMap((entry: unknown, index) => {
    const path = `cluster.roles[${index}]`;
    if (!isRecord(entry) || typeof entry.name !== 'string') return [entry];
    const { name } = entry;
    const fault = lastIndex.get(name) === index ? faultOf(role, { name }) : `${shown(name)} is listed again later`;
    if (fault === undefined) return [withUsableFields(entry, name, path, ignore)];
    ignore(`${path}.name`, `${fault}; ignored`);
    return [];
  });
}

function withUsableFields(entry: Json, name: string, path: string, ignore: Ignore): Json {
  const usable = { ...entry };
  const { encrypted_password, options } = entry;
  const passwordFault = typeof encrypted_password === 'string' && faultOf(role, { name, encrypted_password });
  if (passwordFault) {
    // compute_ctl would hash it as plain text, which makes "md5" the password of a role that is sent an empty one.
    usable.encrypted_password = null;
    ignore(`${path}.encrypted_password`, `${passwordFault}; role ${shown(name)} has no password until then`);
  }
  if (Array.isArray(options)) {
    usable.options = options.filter((option: unknown, index) => {
      const fault = faultOf(roleOptions, [option]);
      if (fault) ignore(`${path}.options[${index}]`, `${fault}; ignored`);
      return !fault;
    });
  }
  return usable;
}

function faultOf(schema: v.GenericSchema, input: unknown): string | undefined {
  return v.safeParse(schema, input, { abortEarly: true, message: 'is not valid' }).issues?.[0].message;
}
