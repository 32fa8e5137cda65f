import pino, { type Logger } from 'pino';
import { LogOutput } from './log-output.ts';
import { maskSecrets } from './secrets.ts';

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** Turns one of pino's JSON lines into the text to print. */
export type LogRenderer = (jsonLine: string) => string;

type Severity = Exclude<LogLevel, 'silent'>;
type Entry = [message: string] | [fields: Record<string, unknown>, message: string];

let write: (severity: Severity, entry: Entry) => void = () => undefined;
let flush = (): Promise<void> => Promise.resolve();

const at =
  (severity: Severity) =>
  (...entry: Entry): void =>
    write(severity, entry);

/** Silent until `startLogging`. Keep fields flat: secrets are masked in the message and in top-level strings. */
export const log = { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error'), fatal: at('fatal') };

/** The first entries wait for the event loop's next turn: pino and the stream are slow to open, and Postgres goes first. */
export function startLogging(level: LogLevel, render: LogRenderer = (jsonLine) => jsonLine): void {
  const waiting: { severity: Severity; entry: Entry; time: number }[] = [];
  let output: LogOutput | undefined;
  const open = (): LogOutput => {
    if (output) return output;
    const opened = (output = new LogOutput((lines) =>
      log.warn({ lines }, 'dropped log lines that nobody was reading'),
    ));
    const logger = createLogger(level, (jsonLine) => opened.write(render(jsonLine)));
    const writeAt = (time: number, severity: Severity, entry: Entry): void => {
      const [fields, message] = entry.length === 1 ? [{}, entry[0]] : entry;
      logger[severity]({ time, ...fields }, message);
    };
    write = (severity, entry) => writeAt(Date.now(), severity, entry);
    for (const { time, severity, entry } of waiting.splice(0)) writeAt(time, severity, entry);
    return opened;
  };
  write = (severity, entry) => waiting.push({ severity, entry, time: Date.now() });
  flush = () => open().flush(1000);
  setImmediate(open);
  process.once('exit', open);
}

export function flushLog(): Promise<void> {
  return flush();
}

function createLogger(level: LogLevel, write: (jsonLine: string) => void): Logger {
  const maskText = (value: unknown): unknown => (typeof value === 'string' ? maskSecrets(value) : value);
  const maskFields = (fields: object): Record<string, unknown> =>
    Object.fromEntries(Object.entries(fields).map(([key, value]) => [key, maskText(value)]));
  return pino(
    { level, base: null, timestamp: false, serializers: { msg: maskText }, formatters: { log: maskFields } },
    { write },
  );
}
