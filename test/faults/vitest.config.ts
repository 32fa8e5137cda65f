import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.ts';

const { jobs = 2 } = JSON.parse(process.env.FAULT_OPTIONS ?? '{}');

export default defineConfig({
  test: { ...usual.test, include: ['test/faults/rounds.ts'], testTimeout: 300_000, maxConcurrency: Number(jobs) },
});
