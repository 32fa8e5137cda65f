import type { IncomingHttpHeaders } from 'node:http';
import type { Readable } from 'node:stream';
import type * as v from 'valibot';
import type { Compute } from '../compute/compute.ts';
import type { ConfigFollower } from '../compute/config-follower.ts';

/** What the routes act on. */
export interface Agent {
  compute: Compute;
  follower: ConfigFollower;
}

export interface RouteRequest<Query, Body> extends Agent {
  query: Query;
  body: Body;
  params: Record<string, string | undefined>;
  headers: IncomingHttpHeaders;
  /** Aborts when the client hangs up. */
  hungUp: () => AbortSignal;
}

export type Reply =
  | { status: number; json: unknown }
  | { status: number; contentType: string; content: string | Buffer | Readable }
  | { status: number };

/** The schema of a JSON answer, the content type of any other, or null for none. */
export type Answer = v.GenericSchema | string | null;

/** One row of the route table, which drives the servers, the token check and `/openapi.json` alike. */
export interface Route<Query = unknown, Body = unknown> {
  method: 'GET' | 'POST' | 'DELETE';
  /** With parameters as `:name`. */
  path: string;
  /** `token` and `public` are on the external API; `internal` is on the other, which takes no token. */
  access: 'token' | 'public' | 'internal';
  /** Also answers OPTIONS as it does GET, because that is what HAProxy's checks send by default. */
  answersOptions?: boolean;
  summary: string;
  query?: v.GenericSchema<unknown, Query>;
  /** A JSON body is checked against `schema`, unless `read` takes over. Both refuse with a `SpecError`. */
  body?: { schema: v.GenericSchema<unknown, Body> } | { schema: v.GenericSchema; read: (bytes: Buffer) => Body };
  /** By status code. `{error}` goes without saying for every other code. */
  answers: Record<number, Answer>;
  /** A `SpecError` becomes 400, a `NotIdleError` 409, a `WrongStateError` 412, an `HttpError` its status, any other 500. */
  handle(request: RouteRequest<Query, Body>): Reply | Promise<Reply>;
}

export function route<Query = undefined, Body = undefined>(definition: Route<Query, Body>): Route {
  return definition;
}

export class HttpError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}
