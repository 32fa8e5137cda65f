/** pg's SCRAM client, which it exports without types. Each step leaves the next message in `response`. */
declare module 'pg/lib/crypto/sasl.js' {
  import type { Socket } from 'node:net';

  interface SaslSession {
    mechanism: string;
    response: string;
  }

  const sasl: {
    startSession(mechanisms: string[], tlsSocket: Socket | undefined): SaslSession;
    continueSession(session: SaslSession, password: string, challenge: string, tlsSocket?: Socket): Promise<void>;
    finalizeSession(session: SaslSession, signature: string): void;
  };
  export = sasl;
}
