export type SpanAttributes = Record<string, string | number | boolean>;

/** W3C trace context, from a request's headers or the environment. */
export interface TraceParent {
  traceparent?: string | undefined;
  tracestate?: string | undefined;
}

/** The part of OpenTelemetry that the agent uses, so that the library loads only where tracing is on. */
export interface Tracer {
  span<T>(name: string, attributes: SpanAttributes, work: () => Promise<T>, parent?: TraceParent): Promise<T>;
  shutdown(): Promise<void>;
}

let tracer: Tracer | undefined;

export function useTracer(chosen: Tracer): void {
  tracer = chosen;
}

/** Runs `work` in a span, under the span in progress unless `parent` is given. Attributes are built only if used. */
export function span<T>(
  name: string,
  attributes: () => SpanAttributes,
  work: () => Promise<T>,
  parent?: TraceParent,
): Promise<T> {
  return tracer ? tracer.span(name, attributes(), work, parent) : work();
}

export async function stopTracing(): Promise<void> {
  await tracer?.shutdown();
}

export const noAttributes = (): SpanAttributes => ({});
