import { defineConfig } from 'vitest/config';
import base from '../vitest.config.ts';

export default defineConfig({
  test: { ...base.test, include: ['test/**/*.slow.test.ts'], exclude: ['test/real-neon/**'], testTimeout: 300_000 },
});
