import type { Progress } from '../../api/progress.ts';
import type { LogRenderer } from '../../telemetry/log.ts';
import { formatProgress } from './figures.ts';
import { isTerminal, type Paint, paintFor, printable, type Style } from './paint.ts';

interface LogRecord {
  level: number;
  time: number;
  msg?: string;
  source?: string;
  progress?: Progress | null;
  /** Command lines to paste. */
  psql?: string;
  curl?: string;
  [field: string]: unknown;
}

const LEVELS: Record<number, [name: string, style: Style] | undefined> = {
  10: ['trace', 'dim'],
  20: ['debug', 'dim'],
  30: ['info', 'green'],
  40: ['warn', 'yellow'],
  50: ['error', 'red'],
  60: ['fatal', 'red'],
};
/** The time in Postgres's usual line prefix, and its least telling severity. Its process id stays. */
const POSTGRES_PREFIX = /^\d{4}-\d\d-\d\d [\d:.]+ \S+ (\[\d+\] )(?:LOG: +)?/gm;
const ERASE_LINE = '\r\x1b[K';
const INDENT = ' '.repeat('00:00:00.000 level '.length);

/** Readable lines. On a terminal, a transfer in progress is one line that the next record replaces. */
export function terminalLogRenderer(stream: NodeJS.WriteStream = process.stdout): LogRenderer {
  const paint = paintFor(stream);
  let barIsShown = false;
  return (jsonLine) => {
    const record = JSON.parse(jsonLine) as LogRecord;
    const erase = barIsShown ? ERASE_LINE : '';
    const { progress, msg = '' } = record;
    barIsShown = false;
    if (!progress || progress.bytes === progress.total_bytes || !isTerminal(stream)) {
      return erase + renderRecord(record, paint);
    }
    barIsShown = true;
    return erase + fitToWidth(msg, formatProgress(progress), stream.columns || 80);
  };
}

/** A line that wraps could not be erased. */
function fitToWidth(label: string, figures: string, columns: number): string {
  const line = `${label} ${figures}`;
  return (line.length < columns ? line : figures).slice(0, columns - 1);
}

function renderRecord(record: LogRecord, paint: Paint): string {
  const { level, time, msg = '', source, progress, psql, curl, ...fields } = record;
  const news = Object.entries(fields).filter(([, value]) => typeof value !== 'string' || !msg.includes(value));
  const [levelName, style] = LEVELS[level] ?? [String(level), 'dim'];
  const clock = `${new Date(time).toTimeString().slice(0, 8)}.${String(time % 1000).padStart(3, '0')}`;
  const parts = [
    paint('dim', clock),
    paint(style, levelName.padEnd(5)),
    source && paint('cyan', `${source}:`),
    printable(source === 'postgres' ? msg.replace(POSTGRES_PREFIX, '$1') : msg).replaceAll('\n', `\n${INDENT}`),
    progress && formatProgress(progress),
    ...news.map(([name, value]) => paint('dim', `${name}=`) + formatValue(value)),
  ];
  const commands = [psql, curl].flatMap((command) => (command ? `${paint('bold', printable(command))}\n` : []));
  return `${parts.filter(Boolean).join(' ')}\n${commands.length > 0 ? `\n${commands.join('')}\n` : ''}`;
}

function formatValue(value: unknown): string {
  return printable(typeof value === 'string' && /^[^\s"=]+$/.test(value) ? value : JSON.stringify(value));
}
