import * as v from 'valibot';
import { parseConfText, type Setting, settingValue } from '../conf-text.ts';
import { isPort } from '../connstring.ts';
import { LIMITS } from '../limits.ts';
import { shown } from '../problems.ts';
import { dictionary, either, fields, isRecord, optional, readWith, scalar, text } from './building-blocks.ts';

/** These would point Postgres at files that the agent does not guard. */
const AGENT_OWNED = ['data_directory', 'config_file', 'hba_file', 'ident_file'];
const DIRECTIVES = ['include', 'include_dir', 'include_if_exists'];

const settingName = v.pipe(
  v.string(),
  v.regex(/^[A-Za-z_]\w*(\.[A-Za-z_]\w*)?$/, ({ input }) => `${shown(input)} is not the name of a setting`),
  v.toLowerCase(),
  v.check(
    (name) => !AGENT_OWNED.includes(name) && !DIRECTIVES.includes(name),
    ({ input }) => `${input} cannot be set here: the agent decides where Postgres's files are`,
  ),
);

const value = v.pipe(
  scalar,
  v.maxLength(LIMITS.settingCharacters, `is over the limit of ${LIMITS.settingCharacters} characters`),
);

/** The agent connects to this port, so it cannot leave the check to Postgres. */
const checkPort = readWith((list: Setting[]) => {
  const port = settingValue(list, 'port');
  if (port === undefined || isPort(port)) return list;
  throw new Error(`port must be a number from 1 to 65535, not ${shown(port)}`);
});

/** compute_ctl writes such a value into the file as it is, so a control plane may quote it itself. */
const QUOTED = /^'(?:[^'\\\r\n]|'')*'$/;

const setting = v.pipe(
  fields({
    name: settingName,
    value,
    vartype: optional(v.string(), 'Anything but "string" means that the value is a plain word or number.'),
  }),
  v.forward(
    v.check(
      ({ value, vartype }) => (vartype ?? 'string') === 'string' || /^[\w .,:/+-]+$/.test(value) || QUOTED.test(value),
      'must be a plain word or number, unless vartype is "string"',
    ),
    ['value'],
  ),
  v.transform(({ name, value, vartype }): Setting => {
    const isQuoted = (vartype ?? 'string') !== 'string' && QUOTED.test(value);
    return { name, value: isQuoted ? value.slice(1, -1).replaceAll("''", "'") : value };
  }),
);

const shorthand = v.pipe(
  dictionary(settingName, v.nullable(value)),
  v.transform((map) => [...map].flatMap(([name, value]): Setting[] => (value === null ? [] : [{ name, value }]))),
);

export const settings = v.pipe(
  either(isRecord, shorthand, v.array(setting, 'must be an object such as {"work_mem": "8MB"}, or a list')),
  checkPort,
);

export const postgresqlConf = v.pipe(
  text,
  v.maxLength(LIMITS.confCharacters, `is over the limit of ${LIMITS.confCharacters} characters`),
  readWith((conf: string) => {
    const parsed = parseConfText(conf);
    const owned = parsed.find(({ name }) => AGENT_OWNED.includes(name));
    if (owned) throw new Error(`${owned.name} cannot be set: the agent decides where Postgres's files are`);
    return parsed;
  }),
  checkPort,
);

const HBA_RULE = /^[ \t]*(#|(local|host|hostssl|hostnossl|hostgssenc|hostnogssenc)([ \t]+\S+){3})/;

export const hbaRule = v.pipe(
  text,
  v.check((rule) => !/[\r\n]|\\$/.test(rule), 'must be one line, and must not end in a backslash'),
  v.regex(HBA_RULE, 'must be a pg_hba.conf rule such as "host all all 10.0.0.0/8 scram-sha-256"'),
);
