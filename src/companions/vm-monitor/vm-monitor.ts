import { once } from 'node:events';
import { readPidFile } from '../../postgres/pid-file.ts';
import { formatHostAndPort } from '../../spec/connstring.ts';
import type { ComputeConfig } from '../../spec/spec.ts';
import { explain } from '../../system/errors.ts';
import { Semaphore } from '../../system/semaphore.ts';
import { log } from '../../telemetry/log.ts';
import type { Companion, CompanionHost } from '../companion.ts';
import { reportFailure } from '../failures.ts';
import { setFileCacheSize } from './cache-size.ts';
import { adoptProcessTree, joiningCommand } from './cgroup.ts';
import { Conversation } from './conversation.ts';
import { fileCacheMib } from './sizing.ts';

const LARGEST_MESSAGE = 64 * 1024;

/** The autoscaler's partner inside the VM: it reports memory pressure, vets downscales and sizes the file cache. */
export class VmMonitor implements Companion {
  readonly #host: CompanionHost;
  readonly #stopped = new AbortController();
  readonly #cacheTurn = new Semaphore(1);
  #stopListening: (() => void) | undefined;
  #conversation: Conversation | undefined;
  /** False until Postgres runs. */
  #sizesCache = false;
  /** The usable memory that was announced while the cache could not be sized. */
  #postponed: number | undefined;

  constructor(host: CompanionHost) {
    this.#host = host;
  }

  async begin(signal: AbortSignal): Promise<void> {
    const { WebSocketServer } = await import('ws');
    signal.throwIfAborted();
    const { vmMonitorAddr, cgroupDirectory } = this.#host.options;
    const address = formatHostAndPort(vmMonitorAddr);
    const server = new WebSocketServer({ ...vmMonitorAddr, path: '/monitor', maxPayload: LARGEST_MESSAGE });
    this.#stopListening = () => server.close();
    server.on('connection', (socket) => {
      this.#conversation?.end();
      this.#conversation = new Conversation(socket, cgroupDirectory, (usable) => this.#fitCache(usable));
    });
    await once(server, 'listening').catch((error: unknown) => {
      throw explain(`cannot listen on ${address} (--vm-monitor-addr)`, error);
    });
    server.on('error', (error) => reportFailure('vm_monitor', error));
    log.info(`the vm-monitor listens on ${address}`);
  }

  wrapper(): string[] {
    const { cgroupDirectory } = this.#host.options;
    return cgroupDirectory === undefined ? [] : joiningCommand(cgroupDirectory);
  }

  async apply({ spec }: ComputeConfig): Promise<void> {
    this.#sizesCache = !spec.disableLfcResizing;
    if (this.#postponed !== undefined) await this.#fitCache(this.#postponed);
    const { cgroupDirectory } = this.#host.options;
    const postmaster = readPidFile(this.#host.dataDir);
    if (cgroupDirectory !== undefined && postmaster) adoptProcessTree(cgroupDirectory, postmaster.pid);
  }

  stop(): void {
    this.#stopped.abort(new Error('the agent is stopping'));
    this.#conversation?.end();
    this.#stopListening?.();
  }

  #fitCache(usable: number): Promise<number | undefined> {
    const { signal } = this.#stopped;
    return this.#cacheTurn.run(signal, async () => {
      if (!this.#sizesCache) {
        this.#postponed = usable;
        return undefined;
      }
      const size = await setFileCacheSize(this.#host, fileCacheMib(usable), signal);
      this.#postponed = undefined;
      return size;
    });
  }
}
