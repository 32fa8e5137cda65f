import { isDeepStrictEqual } from 'node:util';
import { readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import {
  type Ancestor,
  newestKnownTimeline,
  parseTimelineHistory,
  readTimelineHistory,
  timelineOfReplay,
} from '../../postgres/timelines.ts';
import type { Connstring } from '../../spec/connstring.ts';
import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import { messageOf } from '../../system/errors.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import type { Position } from './replay-state.ts';
import { ForeignClusterError, Source } from './source.ts';

const TIMEOUT_MS = 5000;
const WAL_IS_GONE = /has already been removed|can no longer (access|get changes from) replication slot/;
const COPY_AGAIN = 'to copy it again, stop the agent and empty the data directory';

/** Why a standby gets no WAL. Only `connecting` can pass by itself. */
export interface Obstacle {
  state: 'connecting' | 'wal_missing' | 'diverged';
  error: string;
}

export interface Diagnosis {
  obstacle?: Obstacle;
  /** Where the WAL ends that the source will send. Given only if there is no obstacle. */
  sourceEnd?: Lsn;
}

interface History {
  timeline: number;
  ancestors: Ancestor[];
}

/**
 * Asks the source what Postgres's WAL receiver would ask it, since the receiver tells only the log, where any client can
 * write the same words. With `slot`, it also creates that slot if the source has lost it. Never throws.
 */
export async function diagnoseSource(
  dataDir: DataDir,
  connstring: Connstring,
  { position, slot }: { position: Position; slot: string | undefined },
  signal: AbortSignal,
): Promise<Diagnosis> {
  try {
    return await Source.during(connstring, TIMEOUT_MS, signal, async (source): Promise<Diagnosis> => {
      const { systemIdentifier, walSegmentBytes } = readControlFile(dataDir);
      const { timeline, flushLsn } = await source.identifyAs(systemIdentifier);
      const own = ownHistory(dataDir, position);
      const theirs = { timeline, ancestors: parseTimelineHistory(await source.timelineHistory(timeline)) };
      const divergence = findDivergence(own, position.replayed, theirs, 'the source');
      if (divergence) return { obstacle: divergence };
      if (flushLsn < position.replayed) {
        const error = `this standby is at ${formatLsn(position.replayed)}, ahead of its source at ${formatLsn(flushLsn)}`;
        return { obstacle: { state: source.isStandby ? 'connecting' : 'diverged', error } };
      }
      if (slot !== undefined) await source.ensureSlot(slot);
      // A receiver always begins with a whole segment.
      const from = position.received - (position.received % BigInt(walSegmentBytes));
      if (from < flushLsn) await source.tryStreaming(from, timelineOfReplay(dataDir, position.received), slot);
      return { sourceEnd: flushLsn };
    });
  } catch (error) {
    const reason = maskSecrets(messageOf(error));
    if (error instanceof ForeignClusterError) return { obstacle: { state: 'diverged', error: reason } };
    if (!WAL_IS_GONE.test(reason))
      return { obstacle: { state: 'connecting', error: `could not connect to the primary server: ${reason}` } };
    return {
      obstacle: {
        state: 'wal_missing',
        error: `the source no longer has the WAL that is needed (${reason}); ${COPY_AGAIN}`,
      },
    };
  }
}

/** Postgres keeps each history file that `restore_command` has given it, also one that it cannot follow. */
export function diagnoseArchive(dataDir: DataDir, position: Position): Diagnosis {
  const [own, timeline] = [ownHistory(dataDir, position), newestKnownTimeline(dataDir)];
  if (timeline <= own.timeline) return {};
  const obstacle = findDivergence(
    own,
    position.replayed,
    { timeline, ancestors: readTimelineHistory(dataDir, timeline) },
    'the archive',
  );
  return obstacle ? { obstacle } : {};
}

function ownHistory(dataDir: DataDir, { replayed }: Position): History {
  const timeline = timelineOfReplay(dataDir, replayed);
  return { timeline, ancestors: readTimelineHistory(dataDir, timeline) };
}

/** Two promotions can give one number to different timelines, so the ancestors must agree too. */
function findDivergence(own: History, replayed: Lsn, theirs: History, holder: string): Obstacle | undefined {
  const diverged = (how: string): Obstacle => ({
    state: 'diverged',
    error: `${holder} is on timeline ${theirs.timeline}, ${how}; ${COPY_AGAIN}`,
  });
  const fork = theirs.ancestors.find(({ timeline }) => timeline === own.timeline);
  const sharesAncestors = own.ancestors.every((ancestor, index) =>
    isDeepStrictEqual(ancestor, theirs.ancestors[index]),
  );
  if (!sharesAncestors || (!fork && theirs.timeline !== own.timeline)) {
    return diverged(`which does not descend from this standby's timeline ${own.timeline}`);
  }
  if (!fork || fork.end >= replayed) return undefined;
  return diverged(`which forked off at ${formatLsn(fork.end)}, before this standby's position ${formatLsn(replayed)}`);
}
