import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { waitUntil } from '../../support/wait.ts';

type Message = Record<string, unknown>;

/** Speaks to the vm-monitor as Neon's autoscaler does. */
export class Autoscaler {
  readonly received: Message[] = [];
  readonly socket: WebSocket;
  readonly closed: Promise<unknown>;
  #lastId = 0;

  private constructor(port: number) {
    this.socket = new WebSocket(`ws://127.0.0.1:${port}/monitor`);
    this.socket.on('message', (data) => this.received.push(JSON.parse(String(data))));
    this.closed = new Promise((resolve) => this.socket.on('close', resolve));
  }

  static async connect(port: number, range: object = { min: 1, max: 1 }) {
    const autoscaler = await waitUntil('the vm-monitor listens', async () => {
      const candidate = new Autoscaler(port);
      await once(candidate.socket, 'open');
      return candidate;
    });
    onTestFinished(() => autoscaler.socket.terminate());
    autoscaler.socket.send(JSON.stringify(range));
    await waitUntil('it has greeted', () => autoscaler.received[0]);
    return autoscaler;
  }

  get upscaleRequests() {
    return this.received.filter(({ type }) => type === 'UpscaleRequest');
  }

  ask(type: string, content: object = {}) {
    const id = (this.#lastId += 2);
    this.socket.send(JSON.stringify({ type, content, id }));
    return waitUntil(`${type} is answered`, () => this.received.find((message) => message.id === id));
  }

  upscale(mib: number) {
    return this.ask('UpscaleNotification', { granted: { cpu: 0.25, mem: mib * 2 ** 20 } });
  }

  downscale(mib: number) {
    return this.ask('DownscaleRequest', { target: { cpu: 0.25, mem: mib * 2 ** 20 } });
  }
}
