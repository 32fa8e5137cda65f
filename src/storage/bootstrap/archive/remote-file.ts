import type { IncomingMessage } from 'node:http';
import { explain, messageOf, PermanentError } from '../../../system/errors.ts';
import { retry } from '../../../system/time.ts';
import { log } from '../../../telemetry/log.ts';
import type { ArchiveFile } from './archive-file.ts';

const RESUME_POLICY = { retries: 8, firstDelayMs: 250 };

/** Asks for one file with these headers. Gives a 200, 206 or 412, and undefined if there is no such file. */
export type Fetch = (headers: Record<string, string>) => Promise<IncomingMessage | undefined>;

/** A download that goes on where it was cut, provided that the server can tell that the file is still the same. */
export async function openRemoteFile(fetch: Fetch, signal: AbortSignal): Promise<ArchiveFile | undefined> {
  const first = await fetch({});
  if (!first) return undefined;
  const sameFile = conditionFor(first);
  let response = first;
  let isClosed = false;

  async function* bytes(): AsyncGenerator<Uint8Array> {
    for (let received = 0; ;) {
      const receivedBefore = received;
      try {
        for await (const chunk of response as AsyncIterable<Uint8Array>) {
          received += chunk.length;
          yield chunk;
        }
        return;
      } catch (error) {
        const cut = explain('the download was cut short', error);
        if (isClosed || signal.aborted || !sameFile || received === receivedBefore) throw cut;
        log.warn(`${messageOf(cut)}; resuming at byte ${received}`);
        const headers = { ...sameFile, range: `bytes=${received}-` };
        const rest = await retry(RESUME_POLICY, signal, () => fetch(headers));
        if (rest?.statusCode === 206 && rest.headers['content-range']?.startsWith(`bytes ${received}-`)) {
          response = rest;
          continue;
        }
        rest?.destroy();
        throw new Error(`${cut.message}, and the file has changed or cannot be resumed`, { cause: error });
      }
    }
  }
  const close = (): void => {
    isClosed = true;
    response.destroy();
  };
  return { bytes: bytes(), size: Number(first.headers['content-length']) || undefined, close };
}

function conditionFor({ headers }: IncomingMessage): Record<string, string> | undefined {
  if (headers.etag?.startsWith('"')) return { 'if-match': headers.etag };
  return headers['last-modified'] ? { 'if-unmodified-since': headers['last-modified'] } : undefined;
}

/** Whether a `Fetch` hands this answer on. */
export function isAnswer({ statusCode }: IncomingMessage): boolean {
  return statusCode === 200 || statusCode === 206 || statusCode === 412;
}

/** Final, unless the status says that the trouble may pass. */
export function refusalWith(status: number, message: string): Error {
  const mayPass = status >= 500 || status === 408 || status === 429;
  return new (mayPass ? Error : PermanentError)(message);
}
