import { parseJsonText } from '../spec/json-text.ts';
import { LIMITS } from '../spec/limits.ts';
import { readConfigBytes } from '../spec/parse.ts';
import { isRecord } from '../spec/schema/building-blocks.ts';
import type { Config } from '../spec/spec.ts';
import { explain, messageOf, PermanentError } from '../system/errors.ts';
import { readBody, sendRequest } from '../system/http-request.ts';
import { retry, withDeadline } from '../system/time.ts';
import { count } from '../telemetry/counters.ts';
import { log } from '../telemetry/log.ts';
import { rememberSecret } from '../telemetry/secrets.ts';
import type { ConfigReader } from './config-reader.ts';

const PULL_RETRIES = 4;
const PULL_TIMEOUT_MS = 10_000;
const WORTH_A_RETRY = [502, 503];

/** Where the agent's config comes from, at the start and at each refresh. A bad one is a `SpecError`. */
export type ConfigSource = (signal: AbortSignal) => Promise<Config>;

export function configFile(path: string, reader: ConfigReader): ConfigSource {
  return () => Promise.resolve().then(() => reader.fromFile(readConfigBytes(path), path));
}

export function controlPlane(base: URL, computeId: string, reader: ConfigReader): ConfigSource {
  const url = new URL(base);
  url.pathname = `${base.pathname.replace(/\/$/, '')}/compute/api/v2/computes/${encodeURIComponent(computeId)}/spec`;
  const token = process.env.NEON_CONTROL_PLANE_TOKEN ?? '';
  rememberSecret(token);
  const onRetry = (error: unknown): void => log.warn(`asking the control plane again: ${messageOf(error)}`);
  return async (signal) => {
    const answer = await retry({ retries: PULL_RETRIES, firstDelayMs: 100, onRetry }, signal, () =>
      withDeadline('the request', PULL_TIMEOUT_MS, signal, (limit) => pull(url, token, limit)),
    ).catch((error: unknown) => {
      throw explain(`cannot get the spec from the control plane at ${url.host}`, error);
    });
    return reader.fromControlPlane(answer);
  };
}

async function pull(url: URL, token: string, signal: AbortSignal): Promise<unknown> {
  const { STATUS_CODES } = await import('node:http');
  let httpStatus = 'unknown';
  try {
    const headers = { authorization: `Bearer ${token}` };
    const response = await sendRequest({ url, headers, idleTimeoutMs: PULL_TIMEOUT_MS, signal });
    httpStatus = `${response.statusCode ?? 0} ${STATUS_CODES[response.statusCode ?? 0] ?? '<unknown status code>'}`;
    if (response.statusCode === 200) return readAnswer(parseJsonText(await readBody(response, LIMITS.documentBytes)));
    response.destroy();
    const Failure = WORTH_A_RETRY.includes(response.statusCode ?? 0) ? Error : PermanentError;
    throw new Failure(`it answered ${httpStatus}`);
  } finally {
    count('compute_ctl_cplane_requests_total', { rpc: 'GetConfig', http_status: httpStatus });
  }
}

function readAnswer(answer: unknown): unknown {
  if (!isRecord(answer) || (answer.status !== 'empty' && answer.status !== 'attached')) {
    throw new Error('its answer has no "status" of "empty" or "attached"');
  }
  if (answer.status === 'attached' && !answer.spec) throw new PermanentError('it says "attached" but gives no spec');
  return { spec: answer.status === 'attached' ? answer.spec : null, compute_ctl_config: answer.compute_ctl_config };
}
