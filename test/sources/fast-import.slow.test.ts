import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { readBody } from '../../src/system/http-request.ts';
import { notesOf } from '../replication/source.ts';
import { startPlainPostgres } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, PROGRAM, testNode, testPostgres } from '../support/machine.ts';
import { minioProgram, startMinio } from '../support/minio.ts';
import { PlainPostgres, postgresDirectory } from '../support/plain-postgres.ts';

const FAST_IMPORT = join(dirname(PROGRAM), 'fast-import.cjs');

/** Stands in for AWS KMS: it takes the Decrypt call, and its cipher only reverses the bytes. */
async function startKms() {
  const server = createServer(async (request, response) => {
    const { CiphertextBlob } = JSON.parse((await readBody(request, 1 << 20)).toString());
    const isDecrypt =
      request.headers['x-amz-target'] === 'TrentService.Decrypt' &&
      /\/kms\/aws4_request/.test(request.headers.authorization);
    response
      .writeHead(isDecrypt ? 200 : 400)
      .end(JSON.stringify({ Plaintext: Buffer.from(CiphertextBlob, 'base64').reverse().toString('base64') }));
  });
  await once(server.listen(await freePort(), '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    encrypt: (text: string) => Buffer.from(text).reverse().toString('base64'),
  };
}

describe.runIf(available('minio', minioProgram) && available('pg_dump', testPostgres.program('pg_dump')))(
  'fast_import',
  () => {
    let source: PlainPostgres;
    let minio: Awaited<ReturnType<typeof startMinio>>;
    const fastImport = async (args: string[], env = {}) => {
      const directory = join(postgresDirectory(), 'work');
      const common = [
        '--working-directory',
        directory,
        '--pg-bin-dir',
        dirname(testPostgres.program('pg_dump')),
        '--pg-lib-dir',
        await testPostgres.libraryDirectory(),
      ];
      await promisify(execFile)(testNode, [FAST_IMPORT, ...common, ...args], {
        env: { ...process.env, ...minio.env, ...env },
      });
      return directory;
    };

    beforeAll(async () => {
      [source, minio] = [await PlainPostgres.create(), await startMinio()];
      await source.sql('CREATE TABLE notes AS SELECT 1 AS id');
      return () => (source.dispose(), minio.stop());
    });

    it('pgdata takes its spec from the bucket, and puts the cluster and its status there', async () => {
      const kms = await startKms();
      const spec = {
        encryption_secret: { KMS: { key_id: 'key' } },
        source_connstring_ciphertext_base64: kms.encrypt(`${source.connstring} dbname=postgres`),
      };
      await minio.put('job/spec.json', Buffer.from(JSON.stringify(spec)));
      await fastImport(['--s3-prefix', 's3://bucket/job', 'pgdata', '--pg-port', `${await freePort()}`], {
        AWS_ENDPOINT_URL_KMS: kms.url,
      });
      expect(JSON.parse(await minio.get('job/status/pgdata'))).toEqual({ done: true });
      expect(JSON.parse(await minio.get('job/status/fast_import'))).toEqual({ command: 'pgdata', done: true });
      expect(Number(await minio.get('job/pgdata/PG_VERSION'))).toBe(await testPostgres.majorVersion());
    });

    it('dump-restore copies one database into another server, and fails with the reason', async () => {
      const target = await startPlainPostgres();
      const copy = (database: string) =>
        fastImport([
          'dump-restore',
          '--source-connection-string',
          `${source.connstring} dbname=${database}`,
          '--destination-connection-string',
          `${target.connstring} dbname=postgres`,
        ]);
      await copy('postgres');
      expect(await notesOf(target)).toEqual([1]);
      await expect(copy('missing')).rejects.toMatchObject({
        code: 1,
        stdout: expect.stringContaining('does not exist'),
      });
    });
  },
);
