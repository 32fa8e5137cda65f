import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { withDeadline } from '../system/time.ts';

const TIMEOUT_MS = 300_000;

/**
 * For a primary that skips the catalog: its Postgres may be newer than the one that last ran this timeline. Postgres
 * writes nothing if the extension is up to date.
 */
export function updateNeonExtension(admin: Admin, signal: AbortSignal): Promise<void> {
  return withDeadline('updating the extension "neon"', TIMEOUT_MS, signal, (limit) =>
    admin.useAlone(MAINTENANCE_DATABASE, 'update_neon_extension', limit, async (session) => {
      const installed = await session.query("SELECT FROM pg_extension WHERE extname = 'neon'");
      if (installed.length > 0) await session.batch(['ALTER EXTENSION neon UPDATE']);
    }),
  );
}
