import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { failedStart, notesOf } from '../replication/source.ts';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, testPostgres } from '../support/machine.ts';
import { minioProgram, startMinio } from '../support/minio.ts';
import { PlainPostgres } from '../support/plain-postgres.ts';

describe.runIf(available('minio', minioProgram) && available('pg_basebackup', testPostgres.program('pg_basebackup')))(
  'an archive in S3',
  () => {
    let minio: Awaited<ReturnType<typeof startMinio>>;
    const spec = { storage: { kind: 'archive', url: 's3://bucket/a backup+1/' } };

    beforeAll(async () => {
      const source = await PlainPostgres.create();
      await source.sql('CREATE TABLE notes AS SELECT 1 AS id');
      const backup = source.backUp();
      source.dispose();
      minio = await startMinio();
      for (const name of readdirSync(backup)) await minio.put(`a backup+1/${name}`, readFileSync(join(backup, name)));
      return () => minio.stop();
    });

    it('goes on where its download was cut', async () => {
      let cuts = 0;
      const link = createServer((client) => {
        const server = connect(minio.port, '127.0.0.1');
        for (const socket of [client, server]) socket.on('error', () => undefined);
        client.pipe(server).pipe(client);
        server.on(
          'data',
          () => server.bytesRead > 9e6 && !client.destroyed && (cuts++, client.destroy(), server.destroy()),
        );
      });
      await once(link.listen(await freePort(), '127.0.0.1'), 'listening');
      onTestFinished(() => void link.close());
      const agent = await startAgent({
        spec,
        env: { ...minio.env, AWS_ENDPOINT_URL: `http://127.0.0.1:${link.address().port}` },
      });
      expect(await notesOf(agent)).toEqual([1]);
      expect(cuts).toBeGreaterThan(1);
      expect(agent.output.match(/resuming at byte/g)).toHaveLength(cuts);
      expect(agent.output).toContain('the backup matches its manifest');
      expect(agent.output).not.toContain(minio.env.AWS_SECRET_ACCESS_KEY);
    });

    it.each([
      [{ AWS_SECRET_ACCESS_KEY: 'wrong' }, spec.storage.url, 'SignatureDoesNotMatch; check AWS_ACCESS_KEY_ID'],
      [{}, 's3://other/base.tar', "NoSuchBucket; check the bucket's name"],
      [{}, 's3://bucket/a backup+1', 'a directory must end in "/"'],
    ])('is refused with %j at %s', async (env, url, words) => {
      expect(
        (await failedStart({ spec: { storage: { kind: 'archive', url } }, env: { ...minio.env, ...env } })).error,
      ).toContain(words);
    });
  },
);
