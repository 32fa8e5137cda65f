import { expect, test } from 'vitest';
import { MASK, maskSecrets } from '../../src/telemetry/secrets.ts';

test.each([
  ['a verifier SCRAM-SHA-256$4096:hush$hush:hush', 'hush'],
  [`a digest md5${'0f'.repeat(16)}`, '0f'],
  ['postgresql://app:hush@host/db', 'hush'],
  ['host=h password=hush', 'hush'],
  ["ALTER ROLE app PASSWORD 'hush'", 'hush'],
  ['parameter "app.token" changed to "hush"', 'hush'],
  ["SET app.api_key TO 'hush'", 'hush'],
  ["app.secret = 'hush'", 'hush'],
  ["ssl_passphrase = 'hush'", 'hush'],
  ['ldap ldapbindpasswd=hush', 'hush'],
  ['https://host/base.tar?sig=hush', 'hush'],
  ['https://host/base.tar?X-Amz-Signature=hush', 'hush'],
])('%s is masked', (text, secret) => {
  expect(maskSecrets(text)).toContain(MASK);
  expect(maskSecrets(text)).not.toContain(secret);
});
