import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';

export function localSpec(cluster = {}, rest = {}) {
  return { storage: { kind: 'local' }, cluster, ...rest };
}

export function scramVerifier(password: string) {
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(password, salt, 4096, 32, 'sha256');
  const key = (name: string) => createHmac('sha256', salted).update(name).digest();
  const storedKey = createHash('sha256').update(key('Client Key')).digest('base64');
  return `SCRAM-SHA-256$4096:${salt.toString('base64')}$${storedKey}:${key('Server Key').toString('base64')}`;
}

/** The role `app`, with the password `app-password`, and its database `app`. */
export const APP = {
  roles: [{ name: 'app', encrypted_password: scramVerifier('app-password') }],
  databases: [{ name: 'app', owner: 'app' }],
};
export const APP_LOGIN = { user: 'app', password: 'app-password', database: 'app' };

/** The spec with this port, unless it has one. */
export function withPort(spec, port: number) {
  const settings = spec?.cluster?.settings ?? {};
  const isList = Array.isArray(settings);
  if (!spec || (isList ? settings.some(({ name }) => name === 'port') : 'port' in settings)) return spec;
  const added = isList
    ? [...settings, { name: 'port', value: String(port), vartype: 'integer' }]
    : { ...settings, port };
  return { ...spec, cluster: { ...spec.cluster, settings: added } };
}
