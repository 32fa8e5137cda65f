import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { formatBytes, formatDuration } from '../../src/cli/terminal/figures.ts';
import { terminalLogRenderer } from '../../src/cli/terminal/log-renderer.ts';
import { type Overview, renderStatus } from '../../src/cli/terminal/status-view.ts';
import { StartMetrics } from '../../src/telemetry/start-metrics.ts';

const NOW = Date.UTC(2030, 0, 1, 12);
const at = (seconds: number) => new Date(NOW + seconds * 1000).toISOString();
const MIB = 2 ** 20;

function statusLines(status: Partial<Overview['status']>, activity: Partial<Overview['activity']> = {}, start = {}) {
  const overview: Overview = {
    status: {
      ...{ status: 'running', start_time: at(-7500), tenant: null, timeline: null, last_active: null, error: null },
      ...{ mode: null, pending_restart: [], lease: null, replication: null, progress: null },
      ...{ warnings: [], unapplied_settings: [], restored_to: null },
      ...status,
    },
    activity: {
      ...{ last_active: null, last_active_cause: null, keeping_awake: [], idle_seconds: 200.4 },
      ...{ suspend_timeout_seconds: 300, sees_postgres: true, suspendable: false },
      ...activity,
    },
    start: { ...new StartMetrics().toJSON(), ...start },
  };
  return renderStatus(overview, (_, text) => text, NOW).split('\n');
}

describe('status', () => {
  test('of a static compute, with each phase of its start after the one before', () => {
    const lines = statusLines(
      { mode: { Static: '0/16B3748' }, lease: { state: 'held', valid_until: at(540) } },
      { last_active: at(-200), last_active_cause: { kind: 'session', who: 'app', database: 'shop' } },
      { prepare_ms: 1, basebackup_ms: 299, start_postgres_ms: 100, total_startup_ms: 400 },
    );
    expect(lines).toEqual([
      'State            running',
      'Mode             Static at 0/16B3748',
      'Agent started    2 h 5 min ago',
      'Awake            idle for 3 min; suspendable in 100 s',
      'Last active      3 min ago: session of app in shop',
      'Lease            held, ends in 9 min',
      'Last start       400 ms',
      '  prepare               1 ms  ▏',
      `  base backup         299 ms  ${'█'.repeat(30)}`,
      `  start Postgres      100 ms  ${' '.repeat(30)}${'█'.repeat(10)}`,
    ]);
  });

  test.each<[Parameters<typeof statusLines>, string]>([
    [[{}, { suspendable: true }], 'idle for 3 min; suspendable now'],
    [[{}, { suspend_timeout_seconds: -1 }], 'the spec never suspends it'],
    [[{}, { sees_postgres: false }], 'the monitor cannot see Postgres'],
    [[{ status: 'failed', error: 'no \x1b[2Jspace' }], 'Error            no \\x1b[2Jspace'],
    [[{ status: 'suspended' }], 'suspended (run "compute-agent resume")'],
    [[{ warnings: ['one', 'two'] }], 'Warnings         one\n                 two'],
    [
      [{ unapplied_settings: [{ name: 'shared_buffers', wanted: '9TB', applied: null }] }],
      'Not applied      shared_buffers is the default, not 9TB',
    ],
    [
      [{ restored_to: { lsn: '0/5', timeline: 2, last_commit_time: at(0) } }],
      'Restored to      0/5 on timeline 2; last commit at 2030-01-01T12:00:00.000Z',
    ],
    [[{ lease: { state: 'expired', valid_until: at(-5) } }], 'expired, ended 5 s ago'],
    [
      [{ replication: { state: 'streaming', replay_lsn: '0/5', lag_bytes: 0, error: null } }],
      'streaming, replayed to 0/5, 0 B behind',
    ],
    [[{ status: 'init', progress: { bytes: MIB, total_bytes: null, bytes_per_second: 1536 } }], '1.0 MiB, 1.5 KiB/s'],
  ])('%j', (facts, line) => {
    expect(statusLines(...facts).join('\n')).toContain(line);
  });
});

describe('the log', () => {
  beforeEach(() => void vi.stubEnv('NO_COLOR', '1').stubEnv('TERM', 'xterm'));
  afterEach(() => void vi.unstubAllEnvs());

  function renderer(stream: object) {
    const render = terminalLogRenderer(stream as NodeJS.WriteStream);
    const time = new Date(2030, 0, 1, 9, 5, 3, 7).getTime();
    return (record: object) => render(JSON.stringify({ level: 30, time, ...record }));
  }
  const transfer = (mebibytes: number) => ({
    msg: 'receiving',
    progress: { bytes: mebibytes * MIB, total_bytes: 100 * MIB, bytes_per_second: 5 * MIB },
  });

  test('a record keeps its lines together, and cannot steer the terminal', () => {
    const record = { level: 50, source: 'postgres', msg: 'bad\x1b]0;x\x07\nDETAIL: more', pid: 7, role: 'a b\x9b' };
    expect(renderer({ isTTY: true })(record)).toBe(
      '09:05:03.007 error postgres: bad\\x1b]0;x\\x07\n                   DETAIL: more pid=7 role="a b\\x9b"\n',
    );
  });

  test('the bar stays on one line, which the next record replaces', () => {
    const render = renderer({ isTTY: true, columns: 80 });
    expect(render(transfer(25))).toBe('receiving █████░░░░░░░░░░░░░░░ 25% of 100.0 MiB, 5.0 MiB/s, 15 s left');
    expect(render(transfer(50))).toBe('\r\x1b[Kreceiving ██████████░░░░░░░░░░ 50% of 100.0 MiB, 5.0 MiB/s, 10 s left');
    expect(render(transfer(100))).toBe(
      `\r\x1b[K09:05:03.007 info  receiving ${'█'.repeat(20)} 100% of 100.0 MiB, 5.0 MiB/s\n`,
    );
    expect(render({ msg: 'next' })).toBe('09:05:03.007 info  next\n');
    expect(renderer({ isTTY: true, columns: 30 })(transfer(25))).toHaveLength(29);
  });

  test('in a file, progress is whole lines', () => {
    expect(renderer({})(transfer(25))).toMatch(/^09:05:03.007 info {2}receiving .* left\n$/);
  });
});

test('figures', () => {
  expect([0, 1023, 1024, 5.5 * 2 ** 30].map(formatBytes)).toEqual(['0 B', '1023 B', '1.0 KiB', '5.5 GiB']);
  expect([999, 1250, 59_600, 3_600_000, 3e8].map(formatDuration)).toEqual([
    '999 ms',
    '1.3 s',
    '60 s',
    '1 h 0 min',
    '3 days',
  ]);
});
