import { type CryptoKey, decodeProtectedHeader, errors, importJWK, type JWTPayload, jwtVerify } from 'jose';
import { isRecord } from '../spec/schema/building-blocks.ts';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import { HttpError } from './route.ts';

const ADMIN_SCOPE = 'compute_ctl:admin';
/** How far the issuer's clock may differ from ours. A VM's clock is often off just after it resumes. */
const CLOCK_SKEW_SECONDS = 60;

export interface PublicKey {
  algorithm: 'EdDSA' | 'RS256';
  key: CryptoKey | Uint8Array;
}

/** Skips a key that cannot be used. The key's type decides its algorithm: a token never does. */
export async function readKeys(jwks: unknown[]): Promise<PublicKey[]> {
  const keys: PublicKey[] = [];
  for (const [index, jwk] of jwks.entries()) {
    try {
      keys.push(await readKey(jwk));
    } catch (error) {
      log.warn(`skipping compute_ctl_config.jwks.keys[${index}]: ${messageOf(error)}`);
    }
  }
  return keys;
}

async function readKey(jwk: unknown): Promise<PublicKey> {
  if (!isRecord(jwk) || (jwk.kty !== 'OKP' && jwk.kty !== 'RSA')) throw new Error('it is not an Ed25519 or RSA key');
  const algorithm = jwk.kty === 'OKP' ? 'EdDSA' : 'RS256';
  const { kty, crv, x, n, e } = jwk as Record<string, string>;
  return { algorithm, key: await importJWK({ kty, crv, x, n, e }, algorithm) };
}

/** Gives the time, in milliseconds since the epoch, until which the token may be trusted. */
export async function verifyToken(token: string, keys: PublicKey[], computeId: string | undefined): Promise<number> {
  const claims = await readClaims(token, keys);
  if (claims.scope === ADMIN_SCOPE) {
    if (![claims.aud].flat().includes('compute'))
      throw new HttpError(401, 'an admin token needs the audience "compute"');
  } else if (computeId === undefined || claims.compute_id !== computeId) {
    throw new HttpError(403, "the token's compute_id is not this compute's");
  }
  return ((claims.exp ?? Infinity) + CLOCK_SKEW_SECONDS) * 1000;
}

async function readClaims(token: string, keys: PublicKey[]): Promise<JWTPayload> {
  for (const { algorithm, key } of keys) {
    try {
      if (decodeProtectedHeader(token).alg !== algorithm) continue;
      return (await jwtVerify(token, key, { algorithms: [algorithm], clockTolerance: CLOCK_SKEW_SECONDS })).payload;
    } catch (error) {
      if (error instanceof errors.JWTExpired) throw new HttpError(401, 'the token has expired');
      if (error instanceof errors.JWTClaimValidationFailed && error.claim === 'nbf') {
        throw new HttpError(401, "the token is not valid yet; compare its issuer's clock with this machine's");
      }
    }
  }
  throw new HttpError(401, 'the token is not valid');
}
