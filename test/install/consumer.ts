// A user's program, which scripts/check-install.sh compiles and runs against an installed package.
// It takes the program named by its argument through the main job.
import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { type AddressInfo, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { AgentClient, parseConfig, scramVerifier, type SpecDocument } from 'compute-agent';

const name = process.argv[2];
const program = `node_modules/.bin/${name}`;
const require = createRequire(import.meta.url);

/** Both are held at once, so that they differ. */
async function twoFreePorts(): Promise<number[]> {
  const probes = [createServer(), createServer()];
  await Promise.all(probes.map((probe) => once(probe.listen(0, '127.0.0.1'), 'listening')));
  const ports = probes.map((probe) => (probe.address() as AddressInfo).port);
  await Promise.all(probes.map((probe) => once(probe.close(), 'close')));
  return ports;
}

// @ts-expect-error If the types did not resolve, this would compile.
const misspelt: SpecDocument = { storage: { kind: 'locale' } };
assert.throws(() => parseConfig(misspelt), /storage\.kind/);
assert.ok(require('compute-agent/spec.schema.json').$defs.Spec);

const [port, httpPort] = await twoFreePorts();
const cluster = { roles: [{ name: 'app', encrypted_password: scramVerifier('secret') }], settings: { port } };
const spec: SpecDocument = { storage: { kind: 'local' }, cluster };
writeFileSync(`${name}.json`, JSON.stringify(spec));

const flags = ['--config', `${name}.json`, '--http-port', `${httpPort}`, '--token-file', `${name}.token`];
const agent = spawn(program, [...flags, '--log-level', 'warn', '--linger', '0'], { stdio: 'inherit' });
const exited = once(agent, 'exit');
try {
  for (const giveUpAt = Date.now() + 120_000; spawnSync(program, ['status']).status !== 0; await sleep(100)) {
    assert.ok(agent.exitCode === null && Date.now() < giveUpAt, 'the agent never reached running');
  }
  const token = readFileSync(`${name}.token`, 'utf8').trim();
  const client = new AgentClient({ url: `http://127.0.0.1:${httpPort}`, token });
  await client.configure({ ...spec, cluster: { ...cluster, databases: [{ name: 'shop', owner: 'app' }] } });

  const { Client } = createRequire(require.resolve('compute-agent'))('pg');
  const postgres = new Client({ host: '127.0.0.1', port, user: 'app', password: 'secret', database: 'shop' });
  await postgres.connect();
  assert.deepEqual((await postgres.query('SELECT current_database() AS name')).rows, [{ name: 'shop' }]);
  await postgres.end();

  // These load libraries that are not in the bundle.
  for (const path of ['openapi.json', 'metrics']) {
    const answer = await fetch(`http://127.0.0.1:${httpPort}/${path}`, {
      headers: { authorization: `Bearer ${token}` },
    });
    assert.equal(answer.status, 200, path);
  }
  assert.equal(spawnSync(program, ['terminate']).status, 0);
} finally {
  agent.kill('SIGTERM');
}
assert.deepEqual(await exited, [0, null]);
console.log(`${name} ran the main job.`);
