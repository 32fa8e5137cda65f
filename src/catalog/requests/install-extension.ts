import type { ExtensionRequest } from '../../api/catalog.ts';
import type { Admin } from '../../postgres/admin.ts';
import { refuse } from '../../spec/problems.ts';
import { ensureExtension, whyUnavailable } from '../decide/extensions.ts';
import { readAvailableExtensions } from '../read/contents.ts';
import { INSTALLED_EXTENSIONS, type InstalledExtension } from '../read/snapshot.ts';
import { requireDatabase, withRequestSession } from './request-session.ts';

/** Creates the extension in `public`, or updates it. One that is as asked for costs no write, so a replica can agree. */
export async function installExtension(admin: Admin, request: ExtensionRequest, signal: AbortSignal): Promise<void> {
  const { extension: name, database, version } = request;
  await requireDatabase(admin, database, signal);
  await withRequestSession(admin, 'extensions', database, signal, async (session) => {
    const wanted = { name, version, schema: undefined };
    const [step] = ensureExtension(database, wanted, await session.query<InstalledExtension>(INSTALLED_EXTENSIONS));
    if (!step) return;
    const reason = whyUnavailable(wanted, await readAvailableExtensions(session));
    if (reason) refuse('extension', reason);
    await session.batch(step.sql);
  });
}
