import { join, resolve } from 'node:path';
import { announceAgent } from '../api/local-agents.ts';
import { formatHostAndPort } from '../spec/connstring.ts';
import { createRuntimeDirectory } from '../system/directories.ts';
import { removeFile } from '../system/files.ts';
import { nextTurn } from '../system/time.ts';
import { createToken } from './local-token.ts';
import { Port } from './port.ts';
import type { Agent } from './route.ts';
import { TokenCheck } from './tokens.ts';

const LOOPBACK = '127.0.0.1';

export interface ApiOptions {
  /** Undefined means loopback, or every address if there are keys. */
  listen: string | undefined;
  externalPort: number;
  internalPort: number;
  tokenFile: string | undefined;
  /** What `tokenFile` holds, if it exists. */
  token: string | undefined;
  jwks: unknown[];
  computeId: string | undefined;
}

/** The external and the internal API: their ports, who may call, and how a local user finds them. */
export class Apis {
  readonly url: string;
  /** Undefined if only JSON Web Tokens are taken. */
  readonly tokenFile: string | undefined;
  readonly tokens: TokenCheck;
  readonly #options: ApiOptions;
  readonly #external: Port;
  readonly #withdraw: () => void;
  #internal: Promise<Port> | undefined;

  private constructor(options: ApiOptions, external: Port, pgdata: string) {
    const { listen, externalPort: port, jwks } = options;
    this.#options = options;
    this.#external = external;
    const host = listen === undefined || ['0.0.0.0', '::'].includes(listen) ? LOOPBACK : listen;
    this.url = `http://${formatHostAndPort({ host, port })}`;
    const ownFile = jwks.length === 0 ? join(createRuntimeDirectory(), `${port}.token`) : undefined;
    this.tokenFile = options.tokenFile === undefined ? ownFile : resolve(options.tokenFile);
    const token = options.token ?? (this.tokenFile && createToken(this.tokenFile));
    this.tokens = new TokenCheck(jwks, token, options.computeId);
    const tokenFile = this.tokenFile ?? null;
    this.#withdraw = announceAgent(port, { version: 1, pid: process.pid, url: this.url, pgdata, tokenFile });
  }

  /** Takes the external port. Nothing answers on it until `serveExternal`. */
  static async open(options: ApiOptions, pgdata: string): Promise<Apis> {
    const host = options.listen ?? (options.jwks.length === 0 ? LOOPBACK : undefined);
    return new Apis(options, await Port.take({ host, port: options.externalPort }, '--external-http-port'), pgdata);
  }

  async serveExternal(agent: Agent): Promise<void> {
    await Promise.all([this.#serve(this.#external, agent, false), this.tokens.loadKeys()]);
  }

  /** Takes the internal port, the first time that it is called. */
  takeInternalPort(): Promise<Port> {
    return (this.#internal ??= Port.take({ host: LOOPBACK, port: this.#options.internalPort }, '--internal-http-port'));
  }

  /** Resolves once the port is taken. Most computes never call this API, so its server is made for the first client. */
  async serveInternal(agent: Agent): Promise<void> {
    const port = await this.takeInternalPort();
    void port.firstClient.then(() => this.#serve(port, agent, true));
  }

  async close(): Promise<void> {
    // Before the port is free: the next agent to take it writes the same files.
    this.#withdraw();
    if (this.tokenFile && this.#options.tokenFile === undefined) removeFile(this.tokenFile);
    await Promise.allSettled([this.#external.close(), this.#internal?.then((port) => port.close())]);
  }

  async #serve(port: Port, agent: Agent, isInternal: boolean): Promise<void> {
    const [{ createApi }, { ROUTES }] = await Promise.all([import('./server.ts'), import('./routes/table.ts')]);
    // Postgres may have become ready while they loaded.
    await nextTurn();
    const routes = ROUTES.filter(({ access }) => (access === 'internal') === isInternal);
    port.serve(await createApi(routes, agent, this.tokens));
  }
}
