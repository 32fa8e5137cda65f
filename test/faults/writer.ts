import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { APP_LOGIN } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

/** Inserts rows wherever it is pointed, through every outage, and records each commit that Postgres acknowledged. */
export class Writer {
  readonly acknowledged: number[] = [];
  #nextId = 1;
  #port: number | undefined;
  /** For a first start. Postgres gives a table that is made while the grants are being set neither them nor the defaults. */
  awaitsGrants = false;
  #client: pg.Client | undefined;
  #writing: Promise<void> = Promise.resolve();

  async writeTo(port: number) {
    await this.stop();
    this.#port = port;
    this.#writing = this.#keepWriting();
  }

  async stop() {
    this.#port = undefined;
    this.#client?.connection.stream.destroy();
    await this.#writing;
  }

  async awaitProgress() {
    const before = this.acknowledged.length;
    await waitUntil('a write is acknowledged', () => this.acknowledged.length > before);
  }

  async #keepWriting() {
    while (this.#port !== undefined) {
      const client = (this.#client = new pg.Client({ ...APP_LOGIN, host: '127.0.0.1', port: this.#port }));
      try {
        await client.on('error', () => undefined).connect();
        if (this.awaitsGrants && (await client.query('TABLE pg_default_acl')).rowCount === 0)
          throw new Error('not yet');
        await client.query('CREATE TABLE IF NOT EXISTS written (id int PRIMARY KEY)');
        for (;;) {
          const id = this.#nextId++;
          await client.query('INSERT INTO written VALUES ($1)', [id]);
          this.acknowledged.push(id);
          await sleep(3);
        }
      } catch {
        client.connection.stream.destroy();
        await sleep(20);
      }
    }
  }
}
