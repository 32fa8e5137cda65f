/** For `describe.runIf`. Names what is left out; in CI, which installs everything, nothing may be. */
export function available(name: string, isThere: unknown): boolean {
  if (isThere) return true;
  if (process.env.TEST_REQUIRE_ALL) throw new Error(`${name} is missing, and TEST_REQUIRE_ALL is set`);
  process.stderr.write(`Left out: the tests that need ${name}, which this machine lacks.\n`);
  return false;
}
