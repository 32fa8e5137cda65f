import * as v from 'valibot';

const VERSION = 1;

const json = v.pipe(v.string(), v.parseJson());
const wholeNumber = v.pipe(v.number(), v.integer(), v.minValue(0));
const resources = v.object({ cpu: v.number(), mem: wholeNumber });
const versionRange = v.pipe(json, v.object({ min: wholeNumber, max: wholeNumber }));
const anyWithId = v.pipe(json, v.object({ id: wholeNumber }));

const inbound = v.pipe(
  json,
  v.variant('type', [
    v.object({ type: v.literal('HealthCheck'), id: wholeNumber }),
    v.object({ type: v.literal('UpscaleNotification'), id: wholeNumber, content: v.object({ granted: resources }) }),
    v.object({ type: v.literal('DownscaleRequest'), id: wholeNumber, content: v.object({ target: resources }) }),
    v.object({
      type: v.picklist(['InvalidMessage', 'InternalError']),
      id: wholeNumber,
      content: v.object({ error: v.string() }),
    }),
  ]),
);

export type Inbound = v.InferOutput<typeof inbound>;

/** Flat, unlike what comes in. */
export type Outbound =
  | { type: 'HealthCheck' | 'UpscaleConfirmation' | 'UpscaleRequest'; id: number }
  | { type: 'DownscaleResult'; id: number; Ok: boolean; Status: string }
  | { type: 'InvalidMessage' | 'InternalError'; id: number; error: string };

export type Greeting = { version: number } | { error: string };

export function answerGreeting(text: string): Greeting {
  const range = v.safeParse(versionRange, text);
  if (!range.success) return { error: 'the first message must be a range of versions, such as {"min":1,"max":1}' };
  const { min, max } = range.output;
  if (min <= VERSION && VERSION <= max) return { version: VERSION };
  return { error: `the monitor speaks only version ${VERSION}, which is not in ${min} to ${max}` };
}

export function readMessage(text: string): { message: Inbound } | { refusal: Outbound } {
  const result = v.safeParse(inbound, text);
  if (result.success) return { message: result.output };
  const [issue] = result.issues;
  const known = v.safeParse(anyWithId, text);
  const error = `${v.getDotPath(issue) ?? 'the message'}: ${issue.message}`;
  return { refusal: { type: 'InvalidMessage', id: known.success ? known.output.id : 0, error } };
}
