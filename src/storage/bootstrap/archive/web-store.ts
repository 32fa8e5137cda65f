import type { IncomingMessage } from 'node:http';
import { PermanentError } from '../../../system/errors.ts';
import { type HttpRequest, sendRequest } from '../../../system/http-request.ts';
import { ForbiddenError, type Store } from './archive-file.ts';
import { isAnswer, openRemoteFile, refusalWith } from './remote-file.ts';

const MOST_REDIRECTS = 5;

export function webStore(address: string, idleTimeoutMs: number, signal: AbortSignal): Store {
  const { origin, pathname } = new URL(address);
  return {
    name: origin + pathname,
    isDirectory: pathname.endsWith('/'),
    open: (member) => {
      const url = new URL(address);
      url.pathname += member;
      return openRemoteFile((headers) => get({ url, headers, idleTimeoutMs, signal }, MOST_REDIRECTS), signal);
    },
  };
}

async function get(request: HttpRequest, redirectsLeft: number): Promise<IncomingMessage | undefined> {
  const { url } = request;
  const response = await sendRequest(request);
  // An error before the body is read is kept by the stream, and thrown to its reader.
  response.on('error', () => undefined);
  if (isAnswer(response)) return response;
  const { statusCode: status = 0, headers } = response;
  response.destroy();
  if (status === 404) return undefined;
  if (status >= 300 && status < 400 && headers.location && redirectsLeft > 0) {
    const next = new URL(headers.location, url);
    if (next.protocol === 'https:' || next.protocol === url.protocol)
      return get({ ...request, url: next }, redirectsLeft - 1);
    throw new PermanentError(`the server redirects from ${url.protocol} to ${next.protocol}`);
  }
  const message = `the server answered ${status} for ${url.pathname}`;
  throw status === 403 ? new ForbiddenError(message) : refusalWith(status, message);
}
