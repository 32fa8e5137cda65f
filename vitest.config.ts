import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/**/*.slow.test.ts', 'test/real-neon/**'],
    globalSetup: 'test/support/global-setup.ts',
    // Limits for a hang, far above what a loaded machine needs.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // The tests spend much of their time waiting for other processes.
    maxWorkers: Math.min(availableParallelism() + 1, 8),
    expect: { poll: { timeout: 60_000, interval: 25 } },
  },
});
