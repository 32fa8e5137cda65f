import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect } from 'vitest';
import { Aws } from '../../src/system/aws.ts';
import { findProgram } from '../../src/system/programs.ts';
import { freePort, scratchDirectory } from './machine.ts';
import { waitUntil } from './wait.ts';

export const minioProgram = process.env.TEST_MINIO || findProgram('minio');

/** A real S3 server on loopback, with one empty bucket. */
export async function startMinio() {
  const [port, consolePort] = [await freePort(), await freePort()];
  const env = {
    AWS_ACCESS_KEY_ID: 'the-tests',
    AWS_SECRET_ACCESS_KEY: 'the-secret-of-the-tests',
    AWS_REGION: 'us-east-1',
    AWS_ENDPOINT_URL: `http://127.0.0.1:${port}`,
  };
  const directory = scratchDirectory();
  const child = spawn(
    minioProgram,
    ['server', '--quiet', '--address', `127.0.0.1:${port}`, '--console-address', `127.0.0.1:${consolePort}`, directory],
    {
      stdio: 'ignore',
      env: {
        HOME: scratchDirectory(),
        MINIO_ROOT_USER: env.AWS_ACCESS_KEY_ID,
        MINIO_ROOT_PASSWORD: env.AWS_SECRET_ACCESS_KEY,
        MINIO_BROWSER: 'off',
        MINIO_UPDATE: 'off',
      },
    },
  );
  const aws = new Aws(env);
  const send = (method: string, key: string, body?: Buffer) => {
    const url = aws.objectUrl('bucket', key);
    return fetch(url, { method, body, headers: aws.sign({ service: 's3', method, url, body }) });
  };
  await waitUntil('the bucket exists', async () => (await send('PUT', '')).ok);
  return {
    env,
    port,
    put: async (key: string, body: Buffer) => expect((await send('PUT', key, body)).status).toBe(200),
    get: async (key: string) => send('GET', key).then((answer) => (answer.ok ? answer.text() : undefined)),
    stop: async () => void (child.kill('SIGKILL'), await once(child, 'exit')),
  };
}
