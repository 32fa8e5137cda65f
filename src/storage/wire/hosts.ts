import { type Connstring, hostsOf } from '../../spec/connstring.ts';
import { codeOf, messageOf, PermanentError } from '../../system/errors.ts';
import { ServerError } from './backend-messages.ts';
import { describePeer } from './peer.ts';

const CANNOT_CONNECT_NOW = '57P03';

interface Connection {
  serverParameters: ReadonlyMap<string, string>;
  close(): void;
}

/** As libpq does: the first host that answers and is what `target_session_attrs` asks for. A refusal is final. */
export async function firstSuitableHost<Opened extends Connection>(
  connstring: Connstring,
  signal: AbortSignal,
  open: (host: Connstring) => Promise<Opened>,
): Promise<Opened> {
  const hosts = connstring.get('load_balance_hosts') === 'random' ? shuffled(hostsOf(connstring)) : hostsOf(connstring);
  const wanted = connstring.get('target_session_attrs') ?? 'any';
  let failures: unknown[] = [];
  for (const attribute of wanted === 'prefer-standby' ? ['standby', 'any'] : [wanted]) {
    failures = [];
    for (const host of hosts) {
      try {
        return checkSuitable(await open(host), host, attribute);
      } catch (error) {
        const isRefusal = error instanceof ServerError && codeOf(error) !== CANNOT_CONNECT_NOW;
        if (isRefusal || error instanceof PermanentError || signal.aborted) throw error;
        failures.push(error);
      }
    }
  }
  throw failures.length === 1 ? failures[0] : new Error(failures.map(messageOf).join('; '));
}

function checkSuitable<Opened extends Connection>(connection: Opened, host: Connstring, attribute: string): Opened {
  const objection = attribute === 'any' ? undefined : objectionTo(connection, attribute);
  if (objection === undefined) return connection;
  connection.close();
  throw new Error(`${describePeer(host)} ${objection}, and target_session_attrs asks for ${attribute}`);
}

function objectionTo({ serverParameters }: Connection, attribute: string): string | undefined {
  if (!serverParameters.has('in_hot_standby')) return 'does not say whether it is a standby (Postgres 14 and later do)';
  const isStandby = serverParameters.get('in_hot_standby') === 'on';
  const isReadOnly = isStandby || serverParameters.get('default_transaction_read_only') === 'on';
  const attributes = [isStandby ? 'standby' : 'primary', isReadOnly ? 'read-only' : 'read-write'];
  return attributes.includes(attribute) ? undefined : `is a ${attributes.toReversed().join(' ')}`;
}

function shuffled<T>(items: T[]): T[] {
  const drawn = items.map((item) => ({ item, lot: Math.random() }));
  return drawn.sort((a, b) => a.lot - b.lot).map(({ item }) => item);
}
