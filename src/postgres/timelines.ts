import { readdirSync } from 'node:fs';
import { type Lsn, parseLsn } from '../spec/lsn.ts';
import { readControlFile } from './control-file.ts';
import type { DataDir } from './data-dir.ts';

/** One line of a history file: a timeline, and where the next one left it. */
export interface Ancestor {
  timeline: number;
  end: Lsn;
}

const hex = (number: number | bigint): string => number.toString(16).toUpperCase().padStart(8, '0');

/** The oldest first. */
export function parseTimelineHistory(text: string): Ancestor[] {
  return [...text.matchAll(/^(\d+)\t(\w+\/\w+)/gm)].map(([, timeline, end = '']) => ({
    timeline: Number(timeline),
    end: parseLsn(end),
  }));
}

/** None for the first timeline, and if the file is missing. */
export function readTimelineHistory(dataDir: DataDir, timeline: number): Ancestor[] {
  return parseTimelineHistory(dataDir.read(`pg_wal/${hex(timeline)}.history`) ?? '');
}

/** The newest timeline that the data directory has heard of. */
export function newestKnownTimeline(dataDir: DataDir): number {
  return Math.max(1, ...timelinesOfFiles(dataDir, '.history'));
}

/** The timeline that a standby is on. pg_control learns of a new one only when pages are next written. */
export function timelineOfReplay(dataDir: DataDir, replayed: Lsn): number {
  const { checkpointTimeline, minRecoveryTimeline, walSegmentBytes } = readControlFile(dataDir);
  const last = replayed - 1n;
  const segment = hex(last >> 32n) + hex((last & 0xffff_ffffn) / BigInt(walSegmentBytes));
  return Math.max(checkpointTimeline, minRecoveryTimeline, ...timelinesOfFiles(dataDir, segment));
}

function timelinesOfFiles(dataDir: DataDir, ending: string): number[] {
  const names = readdirSync(dataDir.file('pg_wal')).filter((name) => name.slice(8) === ending);
  return names.map((name) => parseInt(name.slice(0, 8), 16));
}
