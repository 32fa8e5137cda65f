import { execFileSync } from 'node:child_process';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';

/** Builds the program, and gives the run one directory for everything that it creates. */
export default function setUp() {
  execFileSync(process.execPath, [join(import.meta.dirname, '../../scripts/build.mjs'), '--quick'], {
    stdio: 'inherit',
  });
  // Under /tmp whatever TMPDIR says: Postgres's user must reach it, and a socket's path must be short.
  const root = mkdtempSync('/tmp/ca-test-');
  chmodSync(root, 0o755);
  process.env.TEST_ROOT = root;
  return () => rmSync(root, { recursive: true, force: true, maxRetries: 3 });
}
