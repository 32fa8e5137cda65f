import { type ChildProcess, spawn } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { readMark } from '../../src/storage/mark.ts';
import { DataDir } from '../../src/postgres/data-dir.ts';
import { readPidFile } from '../../src/postgres/pid-file.ts';
import { listProcesses, signalProcess, workingDirectoryOf } from '../../src/system/processes.ts';
import { freePort, PROGRAM, scratchDirectory, testNode, testPostgres } from './machine.ts';
import { withPort } from './specs.ts';

export interface AgentWish {
  /** Null starts the agent empty. Without one at all, `args` must say where the config comes from. */
  spec?: object | null;
  /** compute_ctl_config. */
  config?: object;
  args?: string[];
  env?: Record<string, string | undefined>;
  /** What runs in place of Node and the built program. */
  command?: string[];
  pgbin?: string;
  dataDir?: string;
  /** False leaves out --internal-http-port, as a user would. */
  internalApi?: boolean;
  /** The state to wait for: by default `running`, or `empty` without a spec. Null does not wait. */
  waitFor?: string | null;
}

interface Place {
  directory: string;
  httpPort: number;
  internalPort: number;
  pgPort: number;
}

/** The built program as a child process, with ports and directories of its own. */
export class Agent {
  readonly directory: string;
  readonly httpPort: number;
  readonly internalPort: number;
  readonly pgPort: number;
  readonly url: string;
  readonly configFile: string;
  readonly tokenFile: string;
  readonly token = 'the-token-of-the-tests';
  wish: AgentWish;
  child: ChildProcess;
  /** Standard output and error so far, of the latest run. */
  output = '';
  exited: Promise<number | null>;
  readonly #clients = new Set<pg.Client>();

  private constructor(place: Place) {
    Object.assign(this, place);
    this.url = `http://127.0.0.1:${place.httpPort}`;
    this.configFile = join(place.directory, 'config.json');
    this.tokenFile = join(place.directory, 'token');
    writeFileSync(this.tokenFile, this.token, { mode: 0o600 });
  }

  /** Not running yet: see `run`. */
  static async prepare() {
    const [httpPort, internalPort, pgPort] = [await freePort(), await freePort(), await freePort()];
    return new Agent({ directory: scratchDirectory(), httpPort, internalPort, pgPort });
  }

  get dataDir() {
    return this.wish.dataDir ?? join(this.directory, 'data');
  }

  /** What a subcommand needs in order to find this agent. */
  get env() {
    return { ...process.env, COMPUTE_AGENT_RUNTIME_DIR: join(this.directory, 'run'), NODE_EXTRA_CA_CERTS: undefined };
  }

  get isRunning() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** The log's JSON records so far. */
  get records() {
    return (this.output.match(/^\{.*\}$/gm) ?? []).map((line) => JSON.parse(line));
  }

  get pidFile() {
    return readPidFile(new DataDir(this.dataDir, undefined));
  }

  /** Every process at work in the data directory. */
  get postgresProcesses() {
    return listProcesses().filter(({ pid }) => `${workingDirectoryOf(pid)}/`.startsWith(`${this.dataDir}/`));
  }

  configText(spec = this.wish.spec) {
    return JSON.stringify({ spec: withPort(spec, this.pgPort), compute_ctl_config: this.wish.config ?? {} });
  }

  async run(wish: AgentWish) {
    this.wish = wish;
    if (wish.spec !== undefined) writeFileSync(this.configFile, this.configText());
    const args = [
      ...(wish.spec === undefined ? [] : ['--config', this.configFile]),
      ...['--pgdata', this.dataDir, '--pgbin', wish.pgbin ?? testPostgres.postgres],
      ...['--external-http-port', `${this.httpPort}`],
      ...(wish.internalApi === false ? [] : ['--internal-http-port', `${this.internalPort}`]),
      ...['--token-file', this.tokenFile, '--listen', '127.0.0.1', ...(wish.args ?? [])],
    ];
    const [program, ...before] = wish.command ?? [testNode, PROGRAM];
    const child = (this.child = spawn(program, [...before, ...args], { env: { ...this.env, ...wish.env } }));
    this.output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding('utf8').on('data', (text) => this.child === child && (this.output += text));
    }
    this.exited = new Promise((resolve) => child.once('close', resolve));
    if (wish.waitFor !== null) await this.waitForState(wish.waitFor ?? (wish.spec === null ? 'empty' : 'running'));
    return this;
  }

  /** Stops the agent if it is running, and runs it again in the same place. */
  async restart(changes: AgentWish = {}) {
    if (this.isRunning) await this.stop();
    return this.run({ ...this.wish, waitFor: undefined, ...changes });
  }

  request(method: string, path: string, body?: unknown, headers: Record<string, string> = {}) {
    return call(method, this.url + path, body, { authorization: `Bearer ${this.token}`, ...headers });
  }

  internal(method: string, path: string, body?: unknown) {
    return call(method, `http://127.0.0.1:${this.internalPort}${path}`, body, {});
  }

  async status() {
    return (await this.request('GET', '/status')).body;
  }

  configure(spec: object, { dryRun = false } = {}) {
    return this.request('POST', dryRun ? '/configure?dry_run=true' : '/configure', this.configText(spec));
  }

  async waitForState(state: string) {
    for (const giveUpAt = performance.now() + 100_000; ; await sleep(10)) {
      const status = await this.status().catch(() => undefined);
      if (status?.status === state) return status;
      if (status?.status === 'failed' || !this.isRunning || performance.now() > giveUpAt) {
        if (!this.isRunning) await this.exited;
        throw new Error(`the agent did not reach ${state}: ${JSON.stringify(status)}\n${this.output.slice(-4000)}`);
      }
    }
  }

  /** Rows of the last statement, as the admin, over a connection of its own. */
  async sql(text: string, { database = 'postgres', values = undefined, user = undefined } = {}) {
    const mark = readMark(new DataDir(this.dataDir, undefined));
    const isKept = mark?.state === 'kept';
    const host = (isKept && this.pidFile?.socketDirectory) || '127.0.0.1';
    const client = await this.connect({ host, database, user: user ?? (isKept ? mark.admin : 'cloud_admin') });
    try {
      return [await client.query(text, values)].flat().at(-1).rows;
    } finally {
      await client.end();
    }
  }

  /** A client over TCP. It is closed with the agent. */
  async connect(options: pg.ClientConfig) {
    const port = this.pidFile?.port ?? this.pgPort;
    const client = new pg.Client({ host: '127.0.0.1', port, database: 'postgres', ...options });
    this.#clients.add(client.on('error', () => undefined).on('end', () => this.#clients.delete(client)));
    await client.connect();
    return client;
  }

  /** An orderly stop. Gives the exit code. */
  stop() {
    this.child.kill('SIGTERM');
    return this.exited;
  }

  /** Kills the agent alone, which leaves Postgres running. */
  async kill() {
    this.child.kill('SIGKILL');
    await this.exited;
  }

  /** Leaves no process behind, whatever state the test ended in. */
  async dispose() {
    for (const client of this.#clients) client.connection.stream.destroy();
    if (!this.child) return;
    const stopped = await Promise.race([this.stop().then(() => true), sleep(20_000, false, { ref: false })]);
    if (!stopped) await this.kill();
    if (!existsSync(join(this.dataDir, 'postmaster.pid')) || this.wish.dataDir) return;
    for (const { pid } of this.postgresProcesses) signalProcess(pid, 'SIGQUIT');
  }

  readDataFile(name: string) {
    return readFileSync(join(this.dataDir, name), 'utf8');
  }
}

/** A body that is not text or bytes is sent as JSON. The answer's is parsed if it is JSON. */
export async function call(method: string, url: string, body: unknown, headers: Record<string, string>) {
  const isRaw = body === undefined || typeof body === 'string' || body instanceof Uint8Array;
  const response = await fetch(url, {
    method,
    headers: { connection: 'close', ...headers },
    body: isRaw ? body : JSON.stringify(body),
  });
  const text = await response.text();
  const isJson = text !== '' && response.headers.get('content-type')?.includes('json');
  return {
    status: response.status,
    body: isJson ? JSON.parse(text) : text,
    headers: Object.fromEntries(response.headers),
  };
}
