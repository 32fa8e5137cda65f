import { quoteName, quoteText } from '../../postgres/quoting.ts';
import type { ExtensionSpec } from '../../spec/catalog-spec.ts';
import { didYouMean, shown } from '../../spec/problems.ts';
import type { AvailableExtensions } from '../read/contents.ts';
import type { InstalledExtension } from '../read/snapshot.ts';
import { stepIn } from '../steps.ts';
import type { Step } from '../types.ts';

/** The step that makes the extension as wanted, if it is not. */
export function ensureExtension(database: string, wanted: ExtensionSpec, present: InstalledExtension[]): Step[] {
  const { name, version, schema } = wanted;
  const installed = present.find((extension) => extension.name === name);
  const extension = quoteName(name);
  const updates = version !== undefined && version !== installed?.version;
  const moves = schema !== undefined && schema !== installed?.schema;
  if (installed && !updates && !moves) return [];

  const sql: string[] = [];
  if (moves && !schema.startsWith('pg_')) {
    sql.push(`CREATE SCHEMA IF NOT EXISTS ${quoteName(schema)} AUTHORIZATION pg_database_owner`);
  }
  if (!installed) {
    // CASCADE brings what it requires, and lets an extension that names its own schema have it.
    const where = `SCHEMA ${quoteName(schema ?? 'public')}${updates ? ` VERSION ${quoteText(version)}` : ''}`;
    sql.push(`CREATE EXTENSION IF NOT EXISTS ${extension} ${where} CASCADE`);
  }
  // Also after a CREATE: it may have come with the template, or with another extension.
  if (updates) sql.push(`ALTER EXTENSION ${extension} UPDATE TO ${quoteText(version)}`);
  if (moves) sql.push(`ALTER EXTENSION ${extension} SET SCHEMA ${quoteName(schema)}`);
  const detail = `${updates ? ` version ${version}` : ''}${moves ? ` with schema ${quoteName(schema)}` : ''}`;
  return [stepIn(database, installed ? 'alter_extension' : 'create_extension', name, sql, detail)];
}

/** Why Postgres could not install the extension, if that is known beforehand. */
export function whyUnavailable({ name, schema }: ExtensionSpec, available: AvailableExtensions): string | undefined {
  const ownSchema = available.get(name);
  if (ownSchema === undefined) {
    return `this Postgres has no extension ${shown(name)}${didYouMean(name, [...available.keys()])}`;
  }
  if (ownSchema === null || schema === undefined || schema === ownSchema) return undefined;
  return `extension ${shown(name)} can be only in schema ${shown(ownSchema)}`;
}
