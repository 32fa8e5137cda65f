import type { Compute } from '../compute/compute.ts';
import type { Apis } from '../http/apis.ts';
import { MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { log } from '../telemetry/log.ts';

/** No double quotes, so that the line can also be copied out of a JSON log. */
function shellWord(text: string): string {
  return /^[\w/.:-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

const urlPart = (text: string): string => encodeURIComponent(text).replaceAll("'", '%27');

/** Logs a command that reaches Postgres and one that reaches the agent. Neither holds a secret. */
export function greet(compute: Compute, apis: Apis): void {
  const { admin, spec } = compute.requireRunning();
  const { host, port } = admin.address;
  const [first] = spec.databases;
  const database = urlPart(first?.name ?? MAINTENANCE_DATABASE);
  const url = host.startsWith('/')
    ? `${urlPart(first?.owner ?? admin.address.user)}@/${database}?host=${urlPart(host).replaceAll('%2F', '/')}&port=${port}`
    : `${urlPart(admin.address.user)}@${host.includes(':') ? `[${host}]` : host}:${port}/${database}`;
  const token = apis.tokenFile === undefined ? '$TOKEN' : `$(cat ${shellWord(apis.tokenFile)})`;
  log.info(
    { psql: `psql 'postgresql://${url}'`, curl: `curl --oauth2-bearer ${token} ${apis.url}/status` },
    `Postgres is ready after ${Math.round(compute.metrics.get('total_startup_ms'))} ms; its data is in ${compute.dataDir.path}`,
  );
}
