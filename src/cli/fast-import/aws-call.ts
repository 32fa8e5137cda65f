import { createHash } from 'node:crypto';
import { createReadStream, statSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import type { Aws, AwsRequest } from '../../system/aws.ts';
import { messageOf, PermanentError } from '../../system/errors.ts';
import { readBody, sendRequest } from '../../system/http-request.ts';
import { retry } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';

const RETRY_POLICY = { retries: 4, firstDelayMs: 200, longestDelayMs: 5000 };
const IDLE_TIMEOUT_MS = 60_000;
const MOST_ANSWER_BYTES = 1 << 20;
/** AWS sends these with status 400, though a later try may succeed. */
const PASSING_ERRORS = /Throttling|RequestTimeout/;

/** A signed request, tried again after a failure that may pass. With `file`, the body is read from that path. */
export async function callAws(aws: Aws, request: AwsRequest & { file?: string }, signal: AbortSignal): Promise<Buffer> {
  const { method, url, file } = request;
  const headers = { ...request.headers, ...(file !== undefined && (await fileHeaders(file, signal))) };
  const onRetry = (error: unknown): void => log.warn(`trying again: ${messageOf(error)}`);
  return retry({ ...RETRY_POLICY, onRetry }, signal, async () => {
    const body = file === undefined ? request.body : createReadStream(file);
    const signed = aws.sign({ ...request, headers });
    const response = await sendRequest({ url, method, headers: signed, body, idleTimeoutMs: IDLE_TIMEOUT_MS, signal });
    const answer = await readBody(response, MOST_ANSWER_BYTES);
    const status = response.statusCode ?? 0;
    if (status >= 200 && status < 300) return answer;
    // Only the error's name: S3 repeats the whole request, session token included, if it disagrees with a signature.
    const name = /<Code>(\w+)<|"__type"\s*:\s*"([\w.#]+)"/.exec(answer.toString())?.slice(1).join('') ?? '';
    const Failure = status >= 500 || status === 429 || PASSING_ERRORS.test(name) ? Error : PermanentError;
    throw new Failure(`${method} ${url.href} answered ${status} ${name}`.trim());
  });
}

/** The digest is signed, so S3 refuses a file that arrives changed. */
async function fileHeaders(path: string, signal: AbortSignal): Promise<Record<string, string>> {
  const hash = createHash('sha256');
  await pipeline(createReadStream(path), hash, { signal });
  return { 'Content-Length': String(statSync(path).size), 'X-Amz-Content-Sha256': hash.digest('hex') };
}
