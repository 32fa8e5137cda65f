import { messageOf } from '../system/errors.ts';
import { settingValue } from './conf-text.ts';
import { formatHostAndPort, type HostAndPort, parseConnstring, parseHostAndPort } from './connstring.ts';
import type { NeonStorageSpec } from './neon-spec.ts';
import type { Problem } from './problems.ts';
import type { CheckedSpec } from './schema/document.ts';

const FIELD = 'safekeeper_connstrings';
const SETTING = 'neon.safekeepers';

type Safekeepers = Pick<NeonStorageSpec, 'safekeepers' | 'safekeepersGeneration'>;

/**
 * The field, or else the setting. Postgres itself prefers the setting, so with compute_ctl a spec that has both works
 * whatever is in the field, and operators rely on that.
 */
export function readSafekeepers(spec: CheckedSpec, problems: Problem[]): Safekeepers | undefined {
  const unreadable: Problem[] = [];
  const read = (path: string, list: string): HostAndPort[] => {
    try {
      return parseList(list);
    } catch (error) {
      unreadable.push({ path, message: messageOf(error) });
      return [];
    }
  };
  let safekeepers = (spec.safekeeper_connstrings ?? []).flatMap((entry, index) =>
    read(`${FIELD}[${index}]`, typeof entry === 'string' ? entry : formatHostAndPort(entry)),
  );
  let safekeepersGeneration = spec.safekeepers_generation ?? undefined;
  // Only a primary talks to them.
  if ((spec.mode?.kind ?? 'primary') !== 'primary') {
    return { safekeepers: unreadable.length > 0 ? [] : safekeepers, safekeepersGeneration };
  }

  const [, generation, list] =
    /^(?:g#(\d+):)?(.+)$/s.exec(settingValue(spec.cluster?.settings ?? [], SETTING) ?? '') ?? [];
  if (list !== undefined && (safekeepers.length === 0 || unreadable.length > 0)) {
    unreadable.length = 0;
    safekeepers = read(`cluster.settings["${SETTING}"]`, list);
    safekeepersGeneration ??= generation === undefined ? undefined : Number(generation);
  }
  const found = unreadable.length > 0 ? unreadable : problemsWith(safekeepers);
  problems.push(...found);
  return found.length > 0 ? undefined : { safekeepers, safekeepersGeneration };
}

/** compute_ctl joins the entries with commas, so one entry may hold several. */
function parseList(list: string): HostAndPort[] {
  const addresses = list.split(',').map((address) => address.trim());
  return addresses.filter(Boolean).map((address) => {
    if (!address.includes('://')) return parseHostAndPort(address);
    const url = parseConnstring(address);
    return parseHostAndPort(formatHostAndPort({ host: url.get('host') ?? '', port: Number(url.get('port')) }));
  });
}

function problemsWith(safekeepers: HostAndPort[]): Problem[] {
  if (safekeepers.length === 0) {
    return [{ path: FIELD, message: `a Primary needs at least one safekeeper, here or in the setting ${SETTING}` }];
  }
  const addresses = safekeepers.map(formatHostAndPort).sort();
  const repeated = addresses.find((address, index) => address === addresses[index - 1]);
  return repeated ? [{ path: FIELD, message: `duplicate safekeeper: ${repeated} is listed more than once` }] : [];
}
