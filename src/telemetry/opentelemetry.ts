import { context, defaultTextMapGetter, ROOT_CONTEXT, SpanStatusCode } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { setGlobalErrorHandler, W3CTraceContextPropagator } from '@opentelemetry/core';
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from '@opentelemetry/sdk-trace-base';
import { messageOf } from '../system/errors.ts';
import { settlesWithin } from '../system/time.ts';
import { log } from './log.ts';
import { maskSecrets } from './secrets.ts';
import { type SpanAttributes, type TraceParent, type Tracer, useTracer } from './tracing.ts';

const SERVICE_NAME = 'compute_ctl';
const FLUSH_MS = 2000;
const LONGEST_TEXT = 16_384;

/** Sends spans where the standard `OTEL_*` variables say. If they are unusable, the agent runs without. */
export async function startOpenTelemetry(): Promise<void> {
  try {
    const resource = defaultResource()
      .merge(resourceFromAttributes({ 'service.name': SERVICE_NAME }))
      .merge(detectResources({ detectors: [envDetector] }));
    const spanProcessors = [new BatchSpanProcessor(await chooseExporter())];
    setGlobalErrorHandler(reportFailure);
    context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
    useTracer(new OpenTelemetryTracer(new BasicTracerProvider({ resource, spanProcessors })));
  } catch (error) {
    log.warn(`tracing is off: ${messageOf(error)}`);
  }
}

async function chooseExporter(): Promise<SpanExporter> {
  const { OTEL_EXPORTER_OTLP_TRACES_PROTOCOL: forTraces, OTEL_EXPORTER_OTLP_PROTOCOL: forAll } = process.env;
  const protocol = forTraces || forAll || 'http/protobuf';
  if (protocol === 'http/json')
    return new (await import('@opentelemetry/exporter-trace-otlp-http')).OTLPTraceExporter();
  if (protocol !== 'http/protobuf') log.warn(`the OTLP protocol ${protocol} is not supported; using http/protobuf`);
  return new (await import('@opentelemetry/exporter-trace-otlp-proto')).OTLPTraceExporter();
}

function reportFailure(error: unknown): void {
  log.warn(`cannot export traces: ${messageOf(error)}`);
}

/** Masked before it is cut, or half a secret could slip through. */
function safeText(text: string): string {
  return maskSecrets(text).slice(0, LONGEST_TEXT);
}

class OpenTelemetryTracer implements Tracer {
  readonly #provider: BasicTracerProvider;
  readonly #propagator = new W3CTraceContextPropagator();

  constructor(provider: BasicTracerProvider) {
    this.#provider = provider;
  }

  span<T>(name: string, given: SpanAttributes, work: () => Promise<T>, parent?: TraceParent): Promise<T> {
    const attributes = Object.fromEntries(
      Object.entries(given).map(([key, value]) => [key, typeof value === 'string' ? safeText(value) : value]),
    );
    const under = parent ? this.#propagator.extract(ROOT_CONTEXT, parent, defaultTextMapGetter) : context.active();
    const tracer = this.#provider.getTracer('compute-agent');
    return tracer.startActiveSpan(safeText(name), { attributes }, under, async (span) => {
      try {
        return await work();
      } catch (error) {
        span.setStatus({ code: SpanStatusCode.ERROR, message: safeText(messageOf(error)) });
        throw error;
      } finally {
        span.end();
      }
    });
  }

  async shutdown(): Promise<void> {
    await settlesWithin(FLUSH_MS, this.#provider.shutdown().catch(reportFailure));
  }
}
