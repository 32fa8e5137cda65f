import { pino } from 'pino';
import { LogOutput } from './log-output.ts';
import { maskSecrets } from './secrets.ts';

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** Turns one of pino's JSON lines into the text to print. */
export type LogRenderer = (jsonLine: string) => string;

let output: LogOutput | undefined;
let render: LogRenderer = (jsonLine) => jsonLine;

const maskText = (value: unknown): unknown => (typeof value === 'string' ? maskSecrets(value) : value);

/** Silent until `startLogging`. Keep fields flat: secrets are masked in the message and in top-level strings. */
export const log = pino(
  {
    level: 'silent',
    base: null,
    serializers: { msg: maskText },
    formatters: {
      log: (fields) => Object.fromEntries(Object.entries(fields).map(([key, value]) => [key, maskText(value)])),
    },
  },
  { write: (jsonLine) => output?.write(render(jsonLine)) },
);

export function startLogging(level: LogLevel, renderer?: LogRenderer): void {
  output = new LogOutput((lines) => log.warn({ lines }, 'dropped log lines that nobody was reading'));
  if (renderer) render = renderer;
  log.level = level;
}

export async function flushLog(): Promise<void> {
  await output?.flush(1000);
}
