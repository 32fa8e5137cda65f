import type { Server } from 'node:http';
import Fastify, { type FastifyReply, type FastifyRequest } from 'fastify';
import { WrongStateError } from '../compute/states.ts';
import { NotIdleError } from '../compute/suspend.ts';
import { check } from '../spec/check.ts';
import { parseJsonText } from '../spec/json-text.ts';
import { LIMITS } from '../spec/limits.ts';
import { SpecError } from '../spec/problems.ts';
import { codeOf, messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import { maskSecrets } from '../telemetry/secrets.ts';
import { type Agent, HttpError, type Reply, type Route } from './route.ts';
import { type Match, MethodError, Router } from './router.ts';
import type { TokenCheck } from './tokens.ts';

declare module 'fastify' {
  interface FastifyRequest {
    match: Match;
  }
}

const HEADERS_TIMEOUT_MS = 10_000;
const REQUEST_TIMEOUT_MS = 30_000;
const NO_BODY = Buffer.alloc(0);
const METHODS = ['GET', 'HEAD', 'POST', 'DELETE', 'OPTIONS'];

/** Routes check their own input, so Fastify need not load its JSON Schema compilers. */
const noCompiler = (): never => {
  throw new Error('routes have no JSON Schemas');
};

/** One API as an HTTP server that does not listen yet. */
export async function createApi(routes: Route[], agent: Agent, tokens: TokenCheck): Promise<Server> {
  const requestIdPrefix = Date.now().toString(36);
  let requests = 0;
  const app = Fastify({
    bodyLimit: LIMITS.documentBytes,
    requestTimeout: REQUEST_TIMEOUT_MS,
    http: { headersTimeout: HEADERS_TIMEOUT_MS, connectionsCheckingInterval: 2000 },
    requestIdHeader: 'x-request-id',
    genReqId: () => `${requestIdPrefix}-${++requests}`,
    exposeHeadRoutes: false,
    schemaController: { compilersFactory: { buildValidator: noCompiler, buildSerializer: noCompiler } },
    frameworkErrors: (error, request, reply) => sendError(error, request, reply),
  });
  app.setErrorHandler(sendError);
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_, body, done) => done(null, body));
  const router = new Router(routes);
  app.decorateRequest('match');
  // Before the body is read, let alone parsed.
  app.addHook('onRequest', (request, reply, done) => {
    reply.header('x-request-id', request.id);
    // A body is JSON whatever it claims to be: people use `curl -d`.
    if (request.method !== 'GET') delete request.headers['content-type'];
    request.match = router.find(request.method, pathOf(request));
    const pending = request.match.route.access === 'token' ? tokens.check(request.headers.authorization) : undefined;
    if (pending) pending.then(() => done(), done);
    else done();
  });
  app.route({ method: METHODS, url: '/*', handler: (request, reply) => handle(agent, request, reply) });
  await app.ready();
  return app.server;
}

/** Fastify has decoded it, also for a method that no route takes. */
function pathOf(request: FastifyRequest): string {
  return `/${(request.params as Record<string, string | undefined>)['*'] ?? ''}`;
}

function handle(agent: Agent, request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> | undefined {
  const { route, params } = request.match;
  const answer = route.handle({
    // Not spread: V8 would take a tenth of a request's time over it.
    compute: agent.compute,
    follower: agent.follower,
    query: route.query && check(route.query, { ...(request.query as object) }),
    body: readBody(route, (request.body as Buffer | undefined) ?? NO_BODY),
    params,
    headers: request.headers,
    hungUp: () => whenClosed(reply),
  });
  if (answer instanceof Promise) return answer.then((later) => send(reply, later));
  void send(reply, answer);
  return undefined;
}

function readBody({ body }: Route, bytes: Buffer): unknown {
  if (!body) return undefined;
  return 'read' in body ? body.read(bytes) : check(body.schema, parseJsonText(bytes));
}

function send(reply: FastifyReply, answer: Reply): FastifyReply {
  reply.code(answer.status);
  if ('content' in answer) return reply.type(answer.contentType).send(answer.content);
  return 'json' in answer
    ? reply.type('application/json; charset=utf-8').send(JSON.stringify(answer.json))
    : reply.send();
}

function whenClosed(reply: FastifyReply): AbortSignal {
  const closed = new AbortController();
  const abort = (): void => closed.abort(new HttpError(499, 'the client hung up'));
  if (reply.raw.destroyed) abort();
  else reply.raw.once('close', abort);
  return closed.signal;
}

function sendError(error: unknown, request: FastifyRequest, reply: FastifyReply): void {
  const status = statusOf(error);
  const message = status === 413 ? 'the body is over the limit of 16 MiB' : maskSecrets(messageOf(error));
  const path = (request.match as Match | undefined)?.route.path;
  log.debug({ method: request.method, path, status, request_id: request.id }, message);
  if (error instanceof MethodError) reply.header('allow', error.allowed.join(', '));
  void send(reply, { status, json: { error: message, ...(error instanceof NotIdleError && error.activity) } });
}

function statusOf(error: unknown): number {
  if (error instanceof HttpError) return error.status;
  if (error instanceof SpecError) return 400;
  if (error instanceof NotIdleError) return 409;
  if (error instanceof WrongStateError) return 412;
  return (codeOf(error)?.startsWith('FST_') && (error as { statusCode?: number }).statusCode) || 500;
}
