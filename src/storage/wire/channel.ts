import type { Socket } from 'node:net';
import { explain } from '../../system/errors.ts';
import { TimeoutError } from '../../system/time.ts';
import { type BackendMessage, type ControlMessage, decodeMessage } from './backend-messages.ts';
import { FrameReader, ProtocolError } from './framing.ts';

/** Beyond this the socket is left unread, so a slow consumer slows the server down. */
const READ_AHEAD_BYTES = 1 << 20;

type Message = BackendMessage | ControlMessage;

/** A socket seen as messages, read no faster than they are asked for. */
export class Channel {
  readonly socket: Socket;
  /** Names the server in errors. */
  readonly peer: string;
  /** How long `receive` waits for a byte. 0 for no limit. */
  idleTimeoutMs = 0;
  readonly #frames = new FrameReader();
  /** Thrown only after the messages that came before it: the last of them may say why. */
  #ending: Error | undefined;
  #isCut = false;
  #wake: (() => void) | undefined;

  constructor(socket: Socket, peer: string) {
    this.socket = socket;
    this.peer = peer;
    socket.on('data', (chunk: Buffer) => {
      this.#frames.push(chunk);
      if (this.#frames.bufferedBytes > READ_AHEAD_BYTES) socket.pause();
      this.#wake?.();
    });
    socket.on('error', (error) => this.#end(explain(`lost the connection to ${peer}`, error)));
    for (const event of ['end', 'close']) socket.on(event, () => this.#end(new Error(`${peer} closed the connection`)));
  }

  /** A message that has already arrived. It costs no promise, which counts when a backup has 100,000 of them. */
  poll(): Message | undefined {
    if (this.#isCut) return undefined;
    try {
      const frame = this.#frames.next();
      return frame && decodeMessage(frame);
    } catch (error) {
      throw error instanceof ProtocolError ? this.violation(error.message) : error;
    }
  }

  async receive(): Promise<Message> {
    for (;;) {
      const message = this.poll();
      if (message) return message;
      if (this.#ending) throw this.#ending;
      await this.#waitForBytes();
    }
  }

  /** A failure to write shows at the next `receive`. */
  write(bytes: Buffer): void {
    if (!this.#ending) this.socket.write(bytes);
  }

  /** Cuts the connection, and gives the error to throw. `what` continues a sentence that names the peer. */
  violation(what: string): ProtocolError {
    const error = new ProtocolError(`${this.peer} ${what}`);
    this.cut(error);
    return error;
  }

  /** Ends the connection at once. Whoever reads it, now or later, gets `reason`. */
  cut(reason: Error): void {
    if (this.#isCut) return;
    this.#isCut = true;
    this.#ending = reason;
    this.socket.destroy();
    this.#wake?.();
  }

  #end(reason: Error): void {
    this.#ending ??= reason;
    this.#wake?.();
  }

  async #waitForBytes(): Promise<void> {
    const limitMs = this.idleTimeoutMs;
    const giveUp = (): void => this.cut(new TimeoutError(`${this.peer} sent nothing for ${limitMs / 1000} s`));
    const timer = limitMs > 0 ? setTimeout(giveUp, limitMs) : undefined;
    this.socket.resume();
    await new Promise<void>((resolve) => (this.#wake = resolve));
    clearTimeout(timer);
  }
}
