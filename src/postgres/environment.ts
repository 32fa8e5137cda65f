import { isWithheldVariable } from '../telemetry/secrets.ts';

/** The agent's own secrets, and variables that would redirect Postgres or its programs. */
const WITHHELD =
  /^(NEON_CONTROL_PLANE_TOKEN|PGBOUNCER_PASSWORD|OTEL_.*HEADERS|PG(DATA|PORT|HOST|USER|DATABASE|OPTIONS))$/;

/** The environment for Postgres's programs. */
export function postgresEnvironment(additions: Record<string, string | undefined> = {}): NodeJS.ProcessEnv {
  const inherited = Object.entries(process.env).filter(([name]) => !WITHHELD.test(name) && !isWithheldVariable(name));
  // Postgres refuses to start in a locale that the machine lacks; each database has its own anyway.
  return { ...Object.fromEntries(inherited), LC_ALL: 'C', ...additions };
}
