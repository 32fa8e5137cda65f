import { totalmem } from 'node:os';
import type { WebSocket } from 'ws';
import { explain, messageOf } from '../../system/errors.ts';
import { log } from '../../telemetry/log.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import { reportFailure } from '../failures.ts';
import { MemorySamples, SAMPLE_INTERVAL_MS } from './cgroup.ts';
import { answerGreeting, type Greeting, type Inbound, type Outbound, readMessage } from './protocol.ts';
import { inMib, objectionToDownscale, thresholdFor, usableMemory } from './sizing.ts';

const GREETING_TIMEOUT_MS = 10_000;
const UPSCALE_REQUEST_GAP_MS = 1000;
const MOST_WAITING_MESSAGES = 1000;
const MOST_UNSENT_BYTES = 1 << 20;

/** Fits the file cache to this much usable memory. Returns its size in MiB, or undefined if it was left alone. */
export type CacheFitter = (usable: number) => Promise<number | undefined>;

/** One connection from the autoscaler. Its messages are answered in order. */
export class Conversation {
  readonly #socket: WebSocket;
  readonly #cgroup: string | undefined;
  readonly #fitCache: CacheFitter;
  #memory: MemorySamples | undefined;
  /** First the limit on the greeting, then the sampler, which is too frequent for the scheduler. */
  #timer: NodeJS.Timeout;
  #isGreeted = false;
  #isSamplingBroken = false;
  #threshold = thresholdFor(totalmem());
  /** Ours are odd, and the autoscaler's even. */
  #lastRequest = { id: 1, at: -Infinity };
  #turn = Promise.resolve();
  #waiting = 0;

  constructor(socket: WebSocket, cgroup: string | undefined, fitCache: CacheFitter) {
    this.#socket = socket;
    this.#cgroup = cgroup;
    this.#fitCache = fitCache;
    this.#timer = setTimeout(() => this.end(), GREETING_TIMEOUT_MS);
    socket.on('message', (data: Buffer) => this.#enqueue(data.toString()));
    socket.on('error', (error) => reportFailure('vm_monitor', error));
    socket.on('close', () => clearInterval(this.#timer));
  }

  end(): void {
    clearInterval(this.#timer);
    this.#socket.terminate();
  }

  #enqueue(text: string): void {
    if (++this.#waiting > MOST_WAITING_MESSAGES) this.end();
    this.#turn = this.#turn.then(async () => {
      this.#waiting--;
      if (this.#socket.readyState !== this.#socket.OPEN) return;
      await (this.#isGreeted ? this.#receive(text) : this.#greet(text));
    });
  }

  async #greet(text: string): Promise<void> {
    const greeting = answerGreeting(text);
    this.#send(greeting);
    if ('error' in greeting) {
      this.#socket.close();
      return;
    }
    this.#isGreeted = true;
    clearTimeout(this.#timer);
    if (this.#cgroup !== undefined) {
      const memory = (this.#memory = new MemorySamples(this.#cgroup));
      this.#timer = setInterval(() => this.#watchMemory(memory), SAMPLE_INTERVAL_MS);
    }
    await this.#fitCache(totalmem()).catch((error: unknown) => reportFailure('vm_monitor', error));
  }

  async #receive(text: string): Promise<void> {
    const read = readMessage(text);
    if ('refusal' in read) {
      this.#send(read.refusal);
      return;
    }
    try {
      const answer = await this.#answer(read.message);
      if (answer) this.#send(answer);
    } catch (error) {
      reportFailure('vm_monitor', error);
      this.#send({ type: 'InternalError', id: read.message.id, error: maskSecrets(messageOf(error)) });
    }
  }

  async #answer(message: Inbound): Promise<Outbound | undefined> {
    const { id } = message;
    switch (message.type) {
      case 'HealthCheck':
        return { type: 'HealthCheck', id };
      case 'UpscaleNotification':
        await this.#scaleTo(usableMemory(message.content.granted.mem));
        return { type: 'UpscaleConfirmation', id };
      case 'DownscaleRequest': {
        const usable = usableMemory(message.content.target.mem);
        const objection = this.#memory && objectionToDownscale(usable, this.#memory.usage());
        return { type: 'DownscaleResult', id, Ok: !objection, Status: objection ?? (await this.#scaleTo(usable)) };
      }
      case 'InvalidMessage':
      case 'InternalError':
        log.warn({ id }, `the autoscaler reports ${message.type}: ${message.content.error}`);
        return undefined;
    }
  }

  async #scaleTo(usable: number): Promise<string> {
    const cacheMib = await this.#fitCache(usable);
    this.#threshold = thresholdFor(usable);
    const cache = cacheMib === undefined ? '' : `, and the file cache ${cacheMib} MiB`;
    const outcome = `the memory threshold is now ${inMib(this.#threshold)}${cache}`;
    log.info(outcome);
    return outcome;
  }

  #watchMemory(memory: MemorySamples): void {
    try {
      memory.take();
      this.#isSamplingBroken = false;
    } catch (error) {
      if (!this.#isSamplingBroken) reportFailure('vm_monitor', explain('cannot sample memory (--cgroup)', error));
      this.#isSamplingBroken = true;
      return;
    }
    const now = performance.now();
    if (memory.usage().bytes < this.#threshold || now - this.#lastRequest.at < UPSCALE_REQUEST_GAP_MS) return;
    this.#lastRequest = { id: this.#lastRequest.id + 2, at: now };
    this.#send({ type: 'UpscaleRequest', id: this.#lastRequest.id });
  }

  #send(message: Outbound | Greeting): void {
    if (this.#socket.bufferedAmount > MOST_UNSENT_BYTES) this.end();
    else this.#socket.send(JSON.stringify(message));
  }
}
