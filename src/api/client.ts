import type { IncomingMessage } from 'node:http';
import { createParser, type EventSourceMessage } from 'eventsource-parser';
import * as v from 'valibot';
import type { ConfigDocument, SpecDocument } from '../spec/schema/document.ts';
import { codeOf, messageOf } from '../system/errors.ts';
import { readBody, sendRequest } from '../system/http-request.ts';
import { withDeadline } from '../system/time.ts';
import { type Activity, activity, notIdle, type Suspended, suspended } from './activity.ts';
import * as operations from './operations.ts';
import { errorBody, startMetrics, type StartMetricsBody, type Status, status } from './status.ts';

const READ_TIMEOUT_MS = 10_000;
/** An operation may wait for a base backup or for recovery. */
const OPERATION_TIMEOUT_MS = 3_600_000;
const MOST_ANSWER_BYTES = 128 * 2 ** 20;
const NO_CONNECTION = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'EHOSTUNREACH', 'ENETUNREACH'];

export interface ClientOptions {
  /** The external API, such as `http://127.0.0.1:3080`. */
  url: string | URL;
  token?: string | undefined;
  /** For each call. Default: 10 s for a read, an hour for an operation. */
  timeoutMs?: number | undefined;
}

export interface CallOptions {
  signal?: AbortSignal | undefined;
}

/** A config or a bare spec: as an object, as JSON text, or as the bytes of a file. */
export type ConfigInput = ConfigDocument | SpecDocument | string | Uint8Array;

/** Each comes once at the start; then `status` at each change of state, and `activity` when `suspendable` changes. */
export type AgentEvent = { type: 'status'; status: Status } | { type: 'activity'; activity: Activity };

/** The agent answered with an error. */
export class AgentError extends Error {
  override readonly name = 'AgentError';
  readonly status: number;
  /** With the 409 of a compute that is not idle: what keeps it awake. */
  readonly activity?: Activity;

  constructor(status: number, message: string, awake?: Activity) {
    super(message);
    this.status = status;
    if (awake) this.activity = awake;
  }
}

/** No connection was made, so the request had no effect. */
export class UnreachableError extends Error {
  override readonly name = 'UnreachableError';
}

export class AgentClient {
  readonly #base: URL;
  readonly #token: string | undefined;
  readonly #timeoutMs: number | undefined;

  constructor({ url, token, timeoutMs }: ClientOptions) {
    this.#base = new URL(url);
    if (!this.#base.pathname.endsWith('/')) this.#base.pathname += '/';
    this.#token = token;
    this.#timeoutMs = timeoutMs;
  }

  status(options?: CallOptions): Promise<Status> {
    return this.#call('GET', 'status', status, options);
  }

  activity(options?: CallOptions): Promise<Activity> {
    return this.#call('GET', 'activity', activity, options);
  }

  startMetrics(options?: CallOptions): Promise<StartMetricsBody> {
    return this.#call('GET', 'metrics.json', startMetrics, options);
  }

  /** A spec of the roles and databases that the cluster has. It holds password verifiers. */
  exportSpec(options?: CallOptions): Promise<SpecDocument> {
    return this.#call('GET', 'export', v.looseObject({}), options);
  }

  /** The spec in force, with secrets masked. */
  spec(options?: CallOptions): Promise<SpecDocument> {
    return this.#call('GET', 'spec', v.looseObject({}), options);
  }

  /** What `configure` would do. Changes nothing. */
  async plan(config: ConfigInput, options?: CallOptions): Promise<operations.Plan> {
    // Neon's own compute_ctl would ignore dry_run and apply the spec. Its status gives it away.
    await this.status(options);
    return this.#call('POST', 'configure?dry_run=true', operations.plan, options, config);
  }

  configure(config: ConfigInput, options?: CallOptions): Promise<operations.Configured> {
    return this.#call('POST', 'configure', operations.configured, options, config);
  }

  restart(options?: CallOptions): Promise<Status> {
    return this.#call('POST', 'restart', status, options);
  }

  promote(
    request: { spec: SpecDocument; wal_flush_lsn?: string },
    options?: CallOptions,
  ): Promise<operations.Promoted> {
    return this.#call('POST', 'promote', operations.promoted, options, request);
  }

  terminate(mode: operations.TerminateMode = 'fast', options?: CallOptions): Promise<operations.Terminated> {
    return this.#call('POST', `terminate?mode=${mode}`, operations.terminated, options);
  }

  /** Like `terminate` if the compute is suspendable. Otherwise throws an `AgentError` with `activity`. */
  async terminateIfIdle(
    mode: operations.TerminateMode = 'fast',
    options?: CallOptions,
  ): Promise<operations.Terminated> {
    // An agent that does not know if_idle would ignore it and terminate. It has no /suspend, and says 404 in place of 405.
    await this.#call('GET', 'suspend', v.unknown(), options).catch((error: unknown) => {
      if (!(error instanceof AgentError) || ![404, 405].includes(error.status)) throw error;
      if (error.status === 404)
        throw new Error(`the agent at ${this.#base.origin} cannot terminate only if idle; upgrade it`);
    });
    return this.#call('POST', `terminate?mode=${mode}&if_idle=true`, operations.terminated, options);
  }

  /** Stops Postgres if the compute is suspendable. Otherwise throws an `AgentError` with `activity`. */
  suspend(options?: CallOptions): Promise<Suspended> {
    return this.#call('POST', 'suspend', suspended, options);
  }

  /** Resolves once the compute is running, also if it was already. */
  resume(options?: CallOptions): Promise<Status> {
    return this.#call('POST', 'resume', status, options);
  }

  /** Ends when the compute is terminated. Leaving the loop, or aborting the signal, hangs up. */
  async *events({ signal }: CallOptions = {}): AsyncGenerator<AgentEvent, void> {
    const response = await withDeadline('GET /events', this.#timeoutMs ?? READ_TIMEOUT_MS, signal, () =>
      this.#send('GET', 'events', signal),
    );
    const received: EventSourceMessage[] = [];
    const parser = createParser({ onEvent: (message) => received.push(message), maxBufferSize: MOST_ANSWER_BYTES });
    for await (const chunk of response.setEncoding('utf8')) {
      parser.feed(chunk as string);
      for (const { event, data } of received.splice(0)) {
        if (event === 'status') yield { type: event, status: this.#read('events', status, data) };
        if (event === 'activity') yield { type: event, activity: this.#read('events', activity, data) };
      }
    }
  }

  async #call<T>(
    method: 'GET' | 'POST',
    path: string,
    answer: v.GenericSchema<unknown, T>,
    options?: CallOptions,
    body?: string | object,
  ): Promise<T> {
    const timeoutMs =
      this.#timeoutMs ?? (method === 'GET' && path !== 'export' ? READ_TIMEOUT_MS : OPERATION_TIMEOUT_MS);
    return withDeadline(`${method} /${path}`, timeoutMs, options?.signal, async (signal) => {
      const response = await this.#send(method, path, signal, body);
      return this.#read(path, answer, await textOf(response));
    });
  }

  async #send(method: string, path: string, signal?: AbortSignal, body?: string | object): Promise<IncomingMessage> {
    const response = await sendRequest({
      url: new URL(path, this.#base),
      method,
      headers: {
        ...(this.#token !== undefined && { authorization: `Bearer ${this.#token}` }),
        ...(body !== undefined && { 'content-type': 'application/json' }),
      },
      body: typeof body === 'object' && !(body instanceof Uint8Array) ? JSON.stringify(body) : body,
      idleTimeoutMs: 0,
      signal,
    }).catch((cause: unknown) => {
      if (!NO_CONNECTION.includes(codeOf(cause) ?? '')) throw cause;
      throw new UnreachableError(`no agent answers at ${this.#base.origin}: ${messageOf(cause)}`, { cause });
    });
    const { statusCode = 0, statusMessage = '' } = response;
    if (statusCode < 300) return response;
    const answer = jsonOrUndefined(await textOf(response));
    if (v.is(notIdle, answer)) throw new AgentError(statusCode, answer.error, v.parse(activity, answer));
    throw new AgentError(statusCode, v.is(errorBody, answer) ? answer.error : `HTTP ${statusCode} ${statusMessage}`);
  }

  #read<T>(path: string, schema: v.GenericSchema<unknown, T>, text: string): T {
    const result = v.safeParse(schema, jsonOrUndefined(text));
    if (result.success) return result.output;
    const field = v.getDotPath(result.issues[0]);
    const fault = field === null ? 'is not a JSON object' : `has no valid "${field}"`;
    throw new Error(`the answer to /${path} ${fault}; is ${this.#base.origin} a compute-agent?`);
  }
}

async function textOf(response: IncomingMessage): Promise<string> {
  return (await readBody(response, MOST_ANSWER_BYTES)).toString();
}

function jsonOrUndefined(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
