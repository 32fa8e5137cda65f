import { HttpError, type Route } from './route.ts';

/** A parameter comes last, and takes the rest of the path. */
const PARAMETER = /^(.*\/):(\w+)$/;

export interface Match {
  route: Route;
  params: Record<string, string>;
}

/** The path exists, but not with this method. */
export class MethodError extends HttpError {
  readonly allowed: string[];

  constructor(method: string, allowed: string[]) {
    super(405, `this route takes ${allowed.join(' or ')}, not ${method}`);
    this.allowed = allowed;
  }
}

/** Finds the route for a request. Fastify's router compiles code for each path and method, which slows every start. */
export class Router {
  readonly #byPath = new Map<string, Match[]>();
  readonly #withParameter: { route: Route; prefix: string; name: string }[] = [];

  constructor(routes: Route[]) {
    for (const route of routes) {
      const [, prefix, name] = PARAMETER.exec(route.path) ?? [];
      if (prefix && name) this.#withParameter.push({ route, prefix, name });
      else this.#byPath.set(route.path, [...(this.#byPath.get(route.path) ?? []), { route, params: {} }]);
    }
  }

  /** `path` is decoded, and has no query. Throws an `HttpError` if no route fits. */
  find(method: string, path: string): Match {
    const matches = this.#byPath.get(path) ?? this.#matchesWithParameter(path);
    const match = matches.find(({ route }) => takesMethod(route, method));
    if (match) return match;
    if (matches.length === 0) throw new HttpError(404, 'no such route; see GET /openapi.json');
    const allowed = matches.map(({ route }) => route.method);
    throw new MethodError(method, allowed);
  }

  #matchesWithParameter(path: string): Match[] {
    return this.#withParameter
      .filter(({ prefix }) => path.startsWith(prefix))
      .map(({ route, prefix, name }) => ({ route, params: { [name]: path.slice(prefix.length) } }));
  }
}

function takesMethod(route: Route, method: string): boolean {
  // Only for probes: a HEAD of a stream would hold its source open for nothing.
  if (method === 'HEAD') return route.method === 'GET' && route.access === 'public';
  return method === route.method || (method === 'OPTIONS' && route.answersOptions === true);
}
