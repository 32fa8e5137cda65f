import { isDeepStrictEqual } from 'node:util';
import type { PublicKey } from './jwt.ts';
import { HttpError } from './route.ts';

const MOST_REMEMBERED = 256;

/** Decides who may use the external API: bearers of a JWT signed by one of the keys, or of the agent's own token. */
export class TokenCheck {
  readonly #computeId: string | undefined;
  readonly #localToken: string | undefined;
  #jwks: unknown[];
  #keys: Promise<PublicKey[]> | undefined;
  /** When each header with a verified token expires. Checking a signature costs more than the rest of a request. */
  #verified = new Map<string, number>();

  constructor(jwks: unknown[], localToken: string | undefined, computeId: string | undefined) {
    this.#jwks = jwks;
    this.#localToken = localToken;
    this.#computeId = computeId;
  }

  /** A config without keys leaves the present ones in force, or nobody could ask for anything again. */
  useKeys(jwks: unknown[]): void {
    if (jwks.length === 0 || isDeepStrictEqual(jwks, this.#jwks)) return;
    this.#jwks = jwks;
    this.#keys = undefined;
    this.#verified = new Map();
  }

  /** Spares the first request the wait for the keys, and for the library that checks tokens. */
  async loadKeys(): Promise<PublicKey[]> {
    const jwks = this.#jwks;
    if (jwks.length === 0) return [];
    return (this.#keys ??= import('./jwt.ts').then(({ readKeys }) => readKeys(jwks)));
  }

  /** Undefined if the header is good on sight. Otherwise a promise that rejects with an `HttpError` if it is not. */
  check(authorization = ''): Promise<void> | undefined {
    if (Date.now() < (this.#verified.get(authorization) ?? 0)) return undefined;
    const token = /^Bearer +(\S+)$/i.exec(authorization)?.[1];
    if (token === undefined) return Promise.reject(new HttpError(400, 'send the header "Authorization: Bearer TOKEN"'));
    if (this.#localToken !== undefined && equalInConstantTime(token, this.#localToken)) return undefined;
    return this.#verify(token, authorization);
  }

  async #verify(token: string, authorization: string): Promise<void> {
    if (this.#jwks.length === 0) throw new HttpError(401, 'the token is not valid');
    const { verifyToken } = await import('./jwt.ts');
    const verified = this.#verified;
    const expiresAt = await verifyToken(token, await this.loadKeys(), this.#computeId);
    if (verified.size >= MOST_REMEMBERED) verified.clear();
    verified.set(authorization, expiresAt);
  }
}

/** Node's timingSafeEqual would load node:crypto, 3 ms of every start, for the first `/status` request. */
function equalInConstantTime(given: string, secret: string): boolean {
  let difference = given.length ^ secret.length;
  for (let index = 0; index < secret.length; index++) difference |= given.charCodeAt(index) ^ secret.charCodeAt(index);
  return difference === 0;
}
