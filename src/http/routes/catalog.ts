import * as api from '../../api/catalog.ts';
import { grantOnSchema } from '../../catalog/requests/grants.ts';
import { slowestStatements } from '../../catalog/requests/insights.ts';
import { installExtension } from '../../catalog/requests/install-extension.ts';
import { listDatabasesAndRoles } from '../../catalog/requests/listing.ts';
import { dumpSchema } from '../../catalog/requests/schema-dump.ts';
import { NoSuchDatabaseError } from '../../catalog/requests/request-session.ts';
import { checkWritability } from '../../catalog/requests/writability.ts';
import { HttpError, route, type Route } from '../route.ts';

const SQL_TEXT = 'text/plain; charset=utf-8';

function as404(error: unknown): never {
  throw error instanceof NoSuchDatabaseError ? new HttpError(404, error.message) : error;
}

export const catalogRoutes: Route[] = [
  route({
    method: 'GET',
    path: '/dbs_and_roles',
    access: 'token',
    summary: 'Every role, with its password verifier, and every database',
    answers: { 200: api.databasesAndRoles },
    async handle({ compute, hungUp }) {
      return { status: 200, json: await listDatabasesAndRoles(compute.requireRunning().admin, hungUp()) };
    },
  }),
  route({
    method: 'GET',
    path: '/database_schema',
    access: 'token',
    summary: 'The schema of one database, as pg_dump writes it',
    query: api.schemaQuery,
    answers: { 200: 'text/plain' },
    async handle({ compute, query, hungUp }) {
      const { admin } = compute.requireRunning();
      const pgDump = compute.installation.program('pg_dump');
      if (!pgDump) throw new HttpError(501, `there is no pg_dump beside ${compute.installation.postgres}`);
      const content = await dumpSchema(admin, pgDump, query.database, hungUp()).catch(as404);
      return { status: 200, contentType: SQL_TEXT, content };
    },
  }),
  route({
    method: 'POST',
    path: '/check_writability',
    access: 'token',
    summary: 'Commits a write to public.health_check',
    answers: { 200: api.writable },
    async handle({ compute, hungUp }) {
      await checkWritability(compute.requireRunning().admin, hungUp());
      return { status: 200, json: true };
    },
  }),
  route({
    method: 'GET',
    path: '/insights',
    access: 'token',
    summary: 'The 100 statements with the highest mean time',
    answers: { 200: api.insights },
    async handle({ compute, hungUp }) {
      const statements = await slowestStatements(compute.requireRunning().admin, hungUp());
      const content = Buffer.from(`{"pg_stat_statements":${statements}}`);
      return { status: 200, contentType: 'application/json; charset=utf-8', content };
    },
  }),
  route({
    method: 'POST',
    path: '/extensions',
    access: 'internal',
    summary: 'Creates an extension in schema public, or updates it',
    body: { schema: api.extensionRequest },
    answers: { 201: api.extensionInstalled },
    async handle({ compute, body, hungUp }) {
      await installExtension(compute.requireRunning().admin, body, hungUp()).catch(as404);
      return { status: 201, json: { extension: body.extension, version: body.version } };
    },
  }),
  route({
    method: 'POST',
    path: '/grants',
    access: 'internal',
    summary: 'Grants a role the privileges on a schema that it lacks',
    body: { schema: api.grants },
    answers: { 201: api.grants },
    async handle({ compute, body, hungUp }) {
      await grantOnSchema(compute.requireRunning().admin, body, hungUp()).catch(as404);
      return { status: 201, json: body };
    },
  }),
];
