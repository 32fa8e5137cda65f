import { expect, test } from 'vitest';
import { agreedLsn, type TimelineStatus } from '../../src/storage/neon/safekeeper-status.ts';

const at = (flushLsn: bigint, commitLsn = flushLsn): TimelineStatus => ({ flushLsn, commitLsn });

test.each<[string, TimelineStatus[], number, bigint | undefined]>([
  ['all agree', [at(5n), at(5n), at(5n)], 3, 5n],
  ['a majority agrees, and the rest is silent', [at(5n), at(5n)], 3, 5n],
  ['the only one is settled', [at(5n)], 1, 5n],
  ['a minority answers', [at(5n)], 3, undefined],
  ['exactly half answer', [at(5n), at(5n)], 4, undefined],
  ['nobody answers', [], 3, undefined],
  ['one is ahead', [at(5n), at(5n), at(6n)], 3, undefined],
  ['all have flushed more than is committed', [at(6n, 5n), at(6n, 5n)], 3, undefined],
  ['one lacks the timeline', [at(5n), 'no such timeline'], 3, undefined],
  ['all lack the timeline', ['no such timeline', 'no such timeline'], 3, undefined],
])('the agreed LSN when %s', (_, answers, safekeepers, lsn) => {
  expect(agreedLsn(answers, safekeepers)).toBe(lsn);
});
