import type { Progress } from '../../api/progress.ts';

const BYTE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];

export function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), BYTE_UNITS.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${BYTE_UNITS[power] ?? ''}`;
}

export function formatDuration(ms: number): string {
  const seconds = Math.round(ms / 1000);
  const minutes = Math.round(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (seconds < 10) return `${Number((ms / 1000).toFixed(1))} s`;
  if (seconds < 120) return `${seconds} s`;
  if (minutes < 60) return `${minutes} min`;
  return hours < 48 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} days`;
}

export function countOf(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** A bar, if the total is known, and the figures of a transfer. */
export function formatProgress({ bytes, total_bytes: total, bytes_per_second: rate }: Progress, width = 20): string {
  const speed = `${formatBytes(rate)}/s`;
  if (!total) return `${formatBytes(bytes)}, ${speed}`;
  const share = Math.min(bytes / total, 1);
  const bar = '█'.repeat(Math.floor(share * width)).padEnd(width, '░');
  const left = rate > 0 && share < 1 ? `, ${formatDuration(Math.ceil((total - bytes) / rate) * 1000)} left` : '';
  return `${bar} ${Math.floor(share * 100)}% of ${formatBytes(total)}, ${speed}${left}`;
}
