import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { codeOf, explain } from '../system/errors.ts';
import { settlesWithin, withDeadline } from '../system/time.ts';
import type { Reading } from '../telemetry/prometheus.ts';
import { adminIfRunning, type Companion, type CompanionHost } from './companion.ts';
import { reportFailure } from './failures.ts';

const MOST_DATABASES = 500;
const VISIT_TIMEOUT_MS = 10_000;
const SCRAPE_PATIENCE_MS = 2000;
const RETRY_SECONDS = 60;
const NO_SUCH_DATABASE = '3D000';

const OPEN_DATABASES = `
  SELECT datname FROM pg_database WHERE datallowconn AND datconnlimit <> -2 ORDER BY oid LIMIT ${MOST_DATABASES}`;

/** Role 10 is the one that initdb made. */
const EXTENSIONS = `
  SELECT extname AS extension_name, extversion AS version, (extowner = 10)::int::text AS owned_by_superuser
  FROM pg_extension`;

/** Counts the databases that have each extension. A scrape sets it off, so an agent that nobody scrapes enters none. */
export class InstalledExtensions implements Companion {
  readonly #host: CompanionHost;
  readonly #stopped = new AbortController();
  #latest: Reading[] = [];
  #dueAt = 0;

  constructor(host: CompanionHost) {
    this.#host = host;
  }

  async readings(): Promise<Reading[]> {
    const admin = adminIfRunning(this.#host);
    if (admin && performance.now() >= this.#dueAt) await settlesWithin(SCRAPE_PATIENCE_MS, this.#refresh(admin));
    return this.#latest;
  }

  stop(): void {
    this.#stopped.abort(new Error('the agent is stopping'));
  }

  async #refresh(admin: Admin): Promise<void> {
    let waitSeconds = this.#host.options.installedExtensionsCollectionIntervalSeconds;
    this.#dueAt = Infinity;
    try {
      this.#latest = await this.#count(admin);
    } catch (error) {
      if (!this.#stopped.signal.aborted) reportFailure('installed_extensions', error);
      waitSeconds = Math.min(waitSeconds, RETRY_SECONDS);
    }
    this.#dueAt = performance.now() + waitSeconds * 1000;
  }

  async #count(admin: Admin): Promise<Reading[]> {
    const counts = new Map<string, Reading>();
    for (const { datname } of await this.#ask<{ datname: string }>(admin, MAINTENANCE_DATABASE, OPEN_DATABASES)) {
      for (const labels of await this.#extensionsIn(admin, datname)) {
        const key = JSON.stringify(labels);
        counts.set(key, { name: 'compute_installed_extensions', labels, value: (counts.get(key)?.value ?? 0) + 1 });
      }
    }
    return [...counts.values()];
  }

  /** One database that cannot be entered does not hide the rest. */
  async #extensionsIn(admin: Admin, database: string): Promise<Record<string, string>[]> {
    try {
      return await this.#ask(admin, database, EXTENSIONS);
    } catch (error) {
      if (adminIfRunning(this.#host) !== admin || this.#stopped.signal.aborted) throw error;
      if (codeOf(error) !== NO_SUCH_DATABASE) reportFailure('installed_extensions', explain(database, error));
      return [];
    }
  }

  #ask<Row extends object>(admin: Admin, database: string, sql: string): Promise<Row[]> {
    return withDeadline('counting extensions', VISIT_TIMEOUT_MS, this.#stopped.signal, (signal) =>
      admin.useAlone(database, 'installed_extensions', signal, (session) => session.query<Row>(sql)),
    );
  }
}
