import { renameSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readKeyPair } from '../../src/companions/tls/key-pair.ts';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { scratchDirectory } from '../support/machine.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { makePair, nameShownAt, tlsConfig, writePair } from './support/certificates.ts';
import { metric } from './support/metrics.ts';
import { systemProgram } from './support/programs.ts';

const spec = localSpec(APP, { features: ['tls_experimental'] });

describe.runIf(available('openssl', systemProgram('openssl')))('TLS', () => {
  test('waits for the files, waits out a half-written renewal, and keeps open connections', async () => {
    const directory = scratchDirectory();
    const [first, second] = [makePair('first', 'rsa'), makePair('second', 'ec')];
    const agent = await startAgent({ spec, config: tlsConfig(directory), waitFor: null });
    await expect.poll(() => agent.output).toContain('waiting for the TLS files');
    writePair(directory, first);
    await agent.waitForState('running');
    expect(await nameShownAt(agent.pgPort)).toBe('first');
    expect(statSync(join(agent.dataDir, 'server.key')).mode & 0o777).toBe(0o600);
    const client = await agent.connect({ ...APP_LOGIN, ssl: { rejectUnauthorized: false } });

    writeFileSync(join(directory, 'tls.crt'), second.cert);
    await expect.poll(() => agent.output).toMatch(/kept the certificate in use: .* does not match/);
    expect(agent.readDataFile('server.crt')).toBe(first.cert);
    expect(await nameShownAt(agent.pgPort)).toBe('first');

    writeFileSync(join(directory, 'tls.key'), second.key);
    await expect.poll(() => nameShownAt(agent.pgPort)).toBe('second');
    const { rows } = await client.query('SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()');
    expect(rows).toEqual([{ ssl: true }]);
    expect(await metric(agent, 'compute_agent_tls_expiry_timestamp_seconds')).toBe(second.expiresAt / 1000);
    expect(agent.output).not.toContain('PRIVATE KEY');
  });

  test('is turned on and off by the feature, and follows a secret that Kubernetes renews', async () => {
    const directory = scratchDirectory();
    const mount = (pair: { directory: string }) => {
      symlinkSync(pair.directory, join(directory, '..next'));
      renameSync(join(directory, '..next'), join(directory, '..data'));
    };
    mount(makePair('first'));
    for (const name of ['tls.key', 'tls.crt']) symlinkSync(`..data/${name}`, join(directory, name));
    const agent = await startAgent({ spec: localSpec(APP), config: tlsConfig(directory) });
    expect(await nameShownAt(agent.pgPort)).toBeNull();

    expect((await agent.configure(spec)).status).toBe(200);
    await expect.poll(() => nameShownAt(agent.pgPort)).toBe('first');
    for (const name of ['second', 'third']) {
      mount(makePair(name));
      // Sooner than the periodic check would.
      await expect.poll(() => nameShownAt(agent.pgPort), { timeout: 25_000 }).toBe(name);
    }
    await agent.configure(localSpec(APP));
    await expect.poll(() => nameShownAt(agent.pgPort)).toBeNull();
  });

  test('a pair that never matches fails the start with the reason', async () => {
    const pair = makePair('one');
    writeFileSync(pair.keyPath, makePair('other').key);
    const config = tlsConfig(pair.directory);
    const agent = await startAgent({ spec, config, args: ['--tls-timeout', '0'], waitFor: 'failed' });
    expect((await agent.status()).error).toContain(`the key ${pair.keyPath} does not match the certificate`);
    expect(agent.postgresProcesses).toEqual([]);
  });

  test('a chain is taken whole or not at all', () => {
    const [pair, issuer] = [makePair('server'), makePair('issuer')];
    writeFileSync(pair.certPath, pair.cert + issuer.cert);
    expect(readKeyPair(pair).chain).toBe(pair.cert + issuer.cert);
    for (const cut of ['', pair.cert.slice(0, 200), pair.cert + issuer.cert.slice(0, 200)]) {
      writeFileSync(pair.certPath, cut);
      expect(() => readKeyPair(pair)).toThrow(`cannot read the certificate ${pair.certPath}`);
    }
  });
});
