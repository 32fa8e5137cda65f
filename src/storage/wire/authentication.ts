import type { Connstring } from '../../spec/connstring.ts';
import { allowedAuthentication } from '../../spec/source-connstring.ts';
import { PermanentError } from '../../system/errors.ts';
import type { Channel } from './channel.ts';
import { frontend } from './frontend-messages.ts';
import { passwordFor } from './passfile.ts';

const METHOD = { done: 0, cleartext: 3, md5: 5, sasl: 10, saslChallenge: 11, saslSignature: 12 };
/** The names that `require_auth` has for them. */
const METHOD_NAMES = new Map([
  [METHOD.done, 'none'],
  [METHOD.cleartext, 'password'],
  [METHOD.md5, 'md5'],
  [METHOD.sasl, 'scram-sha-256'],
]);
const SCRAM_WITH_BINDING = 'SCRAM-SHA-256-PLUS';

/** Answers the server's requests, from the startup message until it accepts the user. */
export async function authenticate(
  channel: Channel,
  { user, database }: { user: string; database: string },
  connstring: Connstring,
): Promise<void> {
  const { method, data } = await nextRequest(channel);
  const binding = connstring.get('channel_binding') ?? 'prefer';
  const mechanisms = method === METHOD.sasl ? data.toString().split('\0') : [];
  const canBind = 'encrypted' in channel.socket && binding !== 'disable';
  if (binding === 'require' && !(canBind && mechanisms.includes(SCRAM_WITH_BINDING))) {
    throw new PermanentError(`${channel.peer} does not offer SCRAM over TLS, which channel_binding=require asks for`);
  }
  const name = METHOD_NAMES.get(method);
  if (name === undefined) {
    throw new PermanentError(
      `${channel.peer} asks for authentication method ${method}; only passwords and client certificates are supported`,
    );
  }
  const required = connstring.get('require_auth');
  if (!allowedAuthentication(required).includes(name)) {
    const demand = method === METHOD.done ? 'asks for no authentication' : `asks for authentication by ${name}`;
    throw new PermanentError(`${channel.peer} ${demand}, which require_auth=${required ?? ''} does not allow`);
  }
  if (method === METHOD.done) return;
  const password = passwordFor(connstring, user, database);
  if (password === undefined) throw new PermanentError(`${channel.peer} wants a password, and none was given`);

  if (method === METHOD.sasl) await exchangeScram(channel, password, mechanisms, canBind);
  else channel.write(frontend.password(method === METHOD.md5 ? await md5Response(user, password, data) : password));
  await expectRequest(channel, METHOD.done);
}

async function md5Response(user: string, password: string, salt: Buffer): Promise<string> {
  const { createHash } = await import('node:crypto');
  const stored = createHash('md5').update(password).update(user).digest('hex');
  return `md5${createHash('md5').update(stored).update(salt).digest('hex')}`;
}

async function exchangeScram(channel: Channel, password: string, offered: string[], canBind: boolean): Promise<void> {
  const { default: sasl } = await import('pg/lib/crypto/sasl.js');
  const tlsSocket = canBind ? channel.socket : undefined;
  const session = sasl.startSession(offered, tlsSocket);
  channel.write(frontend.saslStart(session.mechanism, session.response));
  await sasl.continueSession(session, password, await expectRequest(channel, METHOD.saslChallenge), tlsSocket);
  channel.write(frontend.saslResponse(session.response));
  sasl.finalizeSession(session, await expectRequest(channel, METHOD.saslSignature));
}

async function expectRequest(channel: Channel, expected: number): Promise<string> {
  const { method, data } = await nextRequest(channel);
  if (method !== expected) throw channel.violation(`sent authentication step ${method} in place of ${expected}`);
  return data.toString();
}

async function nextRequest(channel: Channel): Promise<{ method: number; data: Buffer }> {
  for (;;) {
    const message = await channel.receive();
    if (message.kind === 'authentication') return message;
    if (message.kind === 'error') throw message.error;
    if (message.kind !== 'notice' && message.kind !== 'irrelevant') {
      throw channel.violation(`sent a message (${message.kind}) before authentication`);
    }
  }
}
