import { STATUS_CODES } from 'node:http';
import { type JsonSchema, toJsonSchema, toJsonSchemaDefs } from '@valibot/to-json-schema';
import type * as v from 'valibot';
import { activity } from '../api/activity.ts';
import { configured, plan } from '../api/operations.ts';
import { errorBody, startMetrics, status } from '../api/status.ts';
import { AS_WRITTEN } from '../spec/json-schema.ts';
import { configDocument, specDocument } from '../spec/schema/document.ts';
import type { Answer, Route } from './route.ts';

/** The version of the API, which changes less often than the package's. */
const API_VERSION = '1';

const NAMED_SCHEMAS = {
  Activity: activity,
  Config: configDocument,
  Configured: configured,
  Error: errorBody,
  Plan: plan,
  Spec: specDocument,
  StartMetrics: startMetrics,
  Status: status,
};

const CONVERSION = {
  ...AS_WRITTEN,
  overrideRef: ({ referenceId }: { referenceId: string }) => `#/components/schemas/${referenceId}`,
};

const INTERNAL_SERVER = {
  url: 'http://127.0.0.1:{port}',
  description: 'The internal API, on --internal-http-port.',
  variables: { port: { default: '3081' } },
};

/** OpenAPI 3.1, from the very schemas that check requests and type answers. */
export function describeApi(routes: Route[]): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) {
    const path = route.path.replace(/:(\w+)/g, '{$1}');
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: describeOperation(route) };
  }
  return {
    openapi: '3.1.0',
    info: { title: 'compute-agent', version: API_VERSION },
    paths,
    components: {
      schemas: toJsonSchemaDefs(NAMED_SCHEMAS, CONVERSION),
      securitySchemes: {
        token: {
          type: 'http',
          scheme: 'bearer',
          description: "A JSON Web Token, or the text of the agent's token file.",
        },
      },
    },
  };
}

function describeOperation(route: Route): object {
  const answers = Object.entries(route.answers).map(
    ([code, answer]) => [code, { description: STATUS_CODES[code] ?? code, content: contentOf(answer) }] as const,
  );
  return {
    operationId: route.method.toLowerCase() + nameOf(route.path),
    summary: route.summary,
    tags: [route.access === 'internal' ? 'internal' : 'external'],
    servers: route.access === 'internal' ? [INTERNAL_SERVER] : undefined,
    security: route.access === 'token' ? [{ token: [] }] : [],
    parameters: [...pathParameters(route), ...queryParameters(route)],
    requestBody: route.body && { required: true, content: contentOf(route.body.schema) },
    responses: { ...Object.fromEntries(answers), default: { description: 'An error', content: contentOf(errorBody) } },
  };
}

function nameOf(path: string): string {
  return path === '/' ? 'Root' : path.replace(/[^a-z]+([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

function pathParameters({ path }: Route): object[] {
  return [...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }));
}

function queryParameters({ query }: Route): object[] {
  const { properties = {}, required = [] } = query ? convert(query) : {};
  return Object.entries(properties).map(([name, schema]) => ({
    name,
    in: 'query',
    required: required.includes(name),
    schema,
  }));
}

function contentOf(answer: Answer): object | undefined {
  if (answer === null) return undefined;
  return typeof answer === 'string' ? { [answer]: {} } : { 'application/json': { schema: convert(answer) } };
}

function convert(schema: v.GenericSchema): JsonSchema {
  const converted = toJsonSchema(schema, { ...CONVERSION, definitions: NAMED_SCHEMAS });
  // The document has the dialect and the named schemas once, at its top.
  delete converted.$schema;
  delete converted.$defs;
  return converted;
}
