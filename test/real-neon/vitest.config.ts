import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.ts';
import { whyNoNeon } from './installation.ts';

const missing = whyNoNeon();
if (missing) {
  console.error(`No test was run: ${missing}.`);
  process.exit(1);
}

export default defineConfig({
  test: { ...base.test, include: ['test/real-neon/*.test.ts'], exclude: [], testTimeout: 600_000, maxWorkers: 1 },
});
