import { PassThrough, type Readable } from 'node:stream';
import type { Compute } from '../compute/compute.ts';

/** Proxies close a connection that stays silent. */
const KEEP_ALIVE_MS = 15_000;
const MOST_UNREAD_BYTES = 1 << 20;

/** The present status and activity, and then their changes, until the compute is terminated. */
export function eventStream(compute: Compute): Readable {
  const stream = new PassThrough();
  const write = (text: string): void => {
    if (stream.writableLength > MOST_UNREAD_BYTES) stream.destroy();
    else if (stream.writable) stream.write(text);
  };
  const send = (event: string, data: unknown): void => write(`event: ${event}\ndata: ${JSON.stringify(data)}\n\n`);

  let wasSuspendable: boolean | undefined;
  const sendActivity = (): void => {
    const activity = compute.activity();
    if (activity.suspendable !== wasSuspendable) send('activity', activity);
    wasSuspendable = activity.suspendable;
  };
  const sendStatus = (): void => {
    send('status', compute.status());
    sendActivity();
    if (compute.state === 'terminated') stream.end();
  };

  const keepAlive = setInterval(() => write(': keep-alive\n\n'), KEEP_ALIVE_MS);
  compute.on('status', sendStatus).on('check', sendActivity);
  stream.once('close', () => {
    clearInterval(keepAlive);
    compute.off('status', sendStatus).off('check', sendActivity);
  });
  sendStatus();
  return stream;
}
