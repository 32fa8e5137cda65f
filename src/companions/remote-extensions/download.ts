import { type IncomingMessage, STATUS_CODES } from 'node:http';
import type { Installation } from '../../postgres/installation.ts';
import { explain, PermanentError } from '../../system/errors.ts';
import { sendRequest } from '../../system/http-request.ts';
import { retry, withDeadline } from '../../system/time.ts';
import { count } from '../../telemetry/counters.ts';
import { installArchive, type Places } from './install-archive.ts';

const SILENCE_MS = 30_000;
const DOWNLOAD_TIMEOUT_MS = 300_000;
const RETRIES = { retries: 3, firstDelayMs: 200 };

export interface Shelf {
  baseUrl: URL;
  buildTag: string;
  installation: Installation;
}

/** Fetches one extension into the installation. Returns the size of its archive. */
export async function downloadExtension(
  { baseUrl, buildTag, installation }: Shelf,
  extension: string,
  parent: AbortSignal,
): Promise<number> {
  const filename = `${extension}.tar.zst`;
  const architecture = process.arch === 'x64' ? 'amd64' : process.arch;
  const path = [buildTag, architecture, `v${await installation.majorVersion()}`, 'extensions', filename];
  const url = new URL(path.map(encodeURIComponent).join('/'), baseUrl);
  const places = {
    'share/extension': await installation.extensionDirectory(),
    lib: await installation.libraryDirectory(),
  };
  try {
    return await withDeadline('the download', DOWNLOAD_TIMEOUT_MS, parent, (signal) =>
      retry(RETRIES, signal, async () => install(await request(url, filename, signal), places, signal)),
    );
  } catch (error) {
    throw explain(`cannot fetch the extension ${extension} from ${url.origin}${url.pathname}`, error);
  }
}

async function request(url: URL, filename: string, signal: AbortSignal): Promise<IncomingMessage> {
  let outcome = 'unknown';
  try {
    const response = await sendRequest({ url, idleTimeoutMs: SILENCE_MS, signal });
    const { statusCode = 0 } = response;
    outcome = `${statusCode} ${STATUS_CODES[statusCode] ?? ''}`.trim();
    if (statusCode === 200) return response;
    response.destroy();
    throw new (statusCode >= 500 || statusCode === 429 ? Error : PermanentError)(`the store answered ${outcome}`);
  } finally {
    count('compute_ctl_remote_ext_requests_total', { http_status: outcome, filename });
  }
}

async function install(response: IncomingMessage, places: Places, signal: AbortSignal): Promise<number> {
  let size = 0;
  async function* measured(): AsyncGenerator<Buffer> {
    for await (const chunk of response as AsyncIterable<Buffer>) {
      size += chunk.length;
      yield chunk;
    }
  }
  try {
    await installArchive(measured(), places, signal);
    return size;
  } finally {
    response.destroy();
  }
}
