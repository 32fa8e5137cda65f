import { Command } from 'commander';
import { addAgentFlags } from '../../src/cli/agent-flags.ts';
import { addSubcommands } from '../../src/cli/commands/index.ts';
import { addCompanionFlags } from '../../src/cli/companion-flags.ts';
import { ROUTES } from '../../src/http/routes/table.ts';
import { specJsonSchema } from '../../src/spec/json-schema.ts';
import { COUNTERS } from '../../src/telemetry/counters.ts';
import { FIGURES } from '../../src/telemetry/prometheus.ts';

const code = (text: string) => `\`${text}\``;
const sentence = (text: string) => text[0].toUpperCase() + text.slice(1);

function table(head: string[], rows: string[][]) {
  const line = (cells: string[]) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [line(head), `|${'---|'.repeat(head.length)}`, ...rows.map(line)].join('\n');
}

const alternativesOf = (schema) =>
  (schema.anyOf ?? schema.oneOf)?.flatMap(alternativesOf) ?? (schema.type === 'null' ? [] : [schema]);

function typeOf(schema) {
  const nameOf = (each) => {
    if (each.examples || each.const) return (each.examples ?? [each.const]).map(code).join(', ');
    if (each.const === '') return 'string';
    if (each.type === 'array')
      return alternativesOf(each.items).some(({ properties }) => properties) ? 'list' : `list of ${typeOf(each.items)}`;
    if (each.type === 'object') return each.properties ? 'object' : 'map';
    return each.type ?? 'any';
  };
  return [...new Set(alternativesOf(schema).map(nameOf))].join(' or ');
}

/** A row for each field of an object, and for each field inside those. */
function fieldRows(object, prefix = '') {
  return Object.entries(object.properties ?? {}).flatMap(([name, field]) => {
    const meaning = [object.required?.includes(name) && 'Required.', field.description].filter(Boolean).join(' ');
    if (name === 'mode') return [[code(name), 'string or object', meaning]];
    return [[code(prefix + name), typeOf(field), meaning], ...rowsInside(field, prefix + name)];
  });
}

function rowsInside(field, path: string) {
  const rows = alternativesOf(field).flatMap((each) => {
    if (each.items) return rowsInside(each.items, `${path}[]`);
    if (typeof each.additionalProperties === 'object') return rowsInside(each.additionalProperties, `${path}.*`);
    return fieldRows(each, `${path}.`);
  });
  // These take one `{name, value}` after another, which their own rows explain.
  return /(options|settings)\[\]$/.test(path) ? [] : rows;
}

const SPEC = specJsonSchema().$defs.Spec;
const NEON_FIELDS = /^`(tenant|timeline|pageserver|shard|safekeeper|storage_auth|project|branch|endpoint_id)/;
const COMPANION_FIELDS =
  /^`(swap|disk|disable_lfc|remote|pgbouncer|local_proxy|audit|logs|endpoint_storage|autoprewarm|offload)/;
const fieldTable = (isWanted) =>
  table(
    ['Field', 'Type', 'Meaning'],
    fieldRows(SPEC).filter(([path]) => isWanted(path)),
  );

/** Each field once, with the kinds of storage that have it. */
function storageTable() {
  const rows = new Map();
  for (const kind of alternativesOf(SPEC.properties.storage)) {
    for (const row of fieldRows(kind).filter(([path]) => path !== '`kind`')) {
      rows.set(row.join(), [row, [...(rows.get(row.join())?.[1] ?? []), typeOf(kind.properties.kind)]]);
    }
  }
  return table(
    ['Field of `storage`', 'Kinds', 'Type', 'Meaning'],
    [...rows.values()].map(([[path, ...rest], kinds]) => [path, kinds.join(', '), ...rest]),
  );
}

function flagRow({ flags, description, defaultValue, defaultValueDescription, argChoices, envVar }) {
  const notes = [
    argChoices && `one of ${argChoices.join(', ')}`,
    defaultValue !== undefined && `default: ${defaultValueDescription ?? defaultValue}`,
    envVar && `or ${envVar}`,
  ].filter(Boolean);
  return [code(flags), description + (notes.length > 0 ? ` (${notes.join('; ')})` : '')];
}

function flagTable(addFlags) {
  const program = new Command();
  addFlags(program);
  return table(['Flag', 'Meaning'], program.options.filter(({ hidden }) => !hidden).map(flagRow));
}

function commandTable() {
  const program = new Command();
  addSubcommands(program);
  const isShared = ({ long }) => ['--json', '--url', '--token-file', '--pgdata', '--timeout'].includes(long);
  return table(
    ['Command', 'What it does', 'Its own flags'],
    program.commands.map((command) => [
      code([command.name(), ...command.registeredArguments.map((argument) => `<${argument.name()}>`)].join(' ')),
      sentence(command.description()),
      command.options
        .filter((option) => !isShared(option))
        .map((option) => flagRow(option).join(' '))
        .join('<br>'),
    ]),
  );
}

function routeTable(access: string) {
  const rows = ROUTES.filter((route) => route.access === access).map(({ method, path, query, summary }) => {
    const parameters = Object.keys(query?.entries ?? {})
      .map((name) => `${name}=`)
      .join('&');
    return [code(`${method} ${path}${parameters && `?${parameters}`}`), summary];
  });
  return table(['Route', 'What it does'], rows);
}

/** The tables of the reference, by the name in their `<!-- generated: NAME -->` mark. */
export const TABLES = {
  'compute fields': () =>
    fieldTable((path) => ![NEON_FIELDS, COMPANION_FIELDS, /^`(cluster|storage)\./].some((other) => other.test(path))),
  'storage fields': storageTable,
  'cluster fields': () =>
    fieldTable((path) => path.startsWith('`cluster.'))
      .replaceAll('`cluster.', '`')
      .replace('Field', 'Field of `cluster`'),
  'neon fields': () => fieldTable((path) => NEON_FIELDS.test(path)),
  'companion fields': () => fieldTable((path) => COMPANION_FIELDS.test(path)),
  commands: commandTable,
  'agent flags': () => flagTable(addAgentFlags),
  'companion flags': () => flagTable(addCompanionFlags),
  'token routes': () => routeTable('token'),
  'public routes': () => routeTable('public'),
  'internal routes': () => routeTable('internal'),
  metrics: () =>
    table(
      ['Name', 'Labels', 'Meaning'],
      Object.entries({ ...FIGURES, ...COUNTERS })
        .sort(([a], [b]) => (a < b ? -1 : 1))
        .map(([name, { labels, help }]) => [code(name), labels.map(code).join(', '), help]),
    ),
};
