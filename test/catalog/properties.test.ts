import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { quoteName, quoteText } from '../../src/postgres/quoting.ts';
import { scramVerifier } from '../support/specs.ts';
import { AWKWARD_NAMES, deltas, options, sharedCatalog } from './catalog.ts';

const SEED = 20_240_229;
const catalog = sharedCatalog();

const character = fc.oneof(
  fc.constantFrom(...`"'\\$%;-/*= \n\t`),
  fc.string({ unit: 'binary', minLength: 1, maxLength: 1 }).filter((text) => text !== '\0'),
);
const anyName = fc.string({ unit: character, minLength: 1, maxLength: 15 });

describe('quoting', () => {
  it.each(['on', 'off'])('survives Postgres with standard_conforming_strings %s', async (setting) => {
    await catalog.apply({ roles: [{ name: 'quoter', encrypted_password: scramVerifier('secret') }] });
    const client = await catalog.agent.connect({ user: 'quoter', password: 'secret', database: 'postgres' });
    await client.query(`SET standard_conforming_strings = ${setting}`);
    const roundTrip = fc.asyncProperty(anyName, fc.string({ unit: character, maxLength: 60 }), async (name, text) => {
      const { fields, rows } = await client.query({
        text: `SELECT ${quoteText(text)} AS ${quoteName(name)}`,
        rowMode: 'array',
      });
      expect([fields.map((field) => field.name), rows]).toEqual([[name], [[text]]]);
    });
    await fc.assert(roundTrip, { seed: SEED, numRuns: 300 });
    await client.end();
  });
});

const PASSWORDS = [null, scramVerifier('one'), scramVerifier('two')];
/** Positions in a run's few names, so that specs keep meeting the same objects. */
const slot = fc.nat(3);
const byName = { selector: ({ name }: { name: number }) => name };
const anySpec = fc.record({
  roles: fc.uniqueArray(
    fc.record({ name: slot, password: fc.constantFrom(...PASSWORDS), createdb: fc.boolean(), monitors: fc.boolean() }),
    { ...byName, minLength: 1 },
  ),
  databases: fc.uniqueArray(fc.record({ name: slot, owner: slot, limit: fc.integer({ min: -1, max: 3 }) }), {
    ...byName,
    maxLength: 2,
  }),
  operations: fc.array(fc.tuple(fc.constantFrom('delete_role', 'delete_db', 'rename_role', 'rename_db'), slot, slot), {
    maxLength: 3,
  }),
});
const anyNames = fc.uniqueArray(fc.oneof(fc.constantFrom(...AWKWARD_NAMES), anyName), { minLength: 4, maxLength: 4 });

/** What should exist: each name's identity, which a rename keeps and a delete ends. */
type Model = Record<'role' | 'db', Map<string, unknown>>;

async function identities(): Promise<Model> {
  const read = async (query: string) =>
    new Map((await catalog.agent.sql(query)).map(({ name, oid }) => [String(name), oid]));
  return {
    role: await read('SELECT rolname AS name, oid FROM pg_roles'),
    db: await read('SELECT datname AS name, oid FROM pg_database'),
  };
}

/** Returns whether the operation is one that the agent accepts. */
function applyToModel(model: Model, [action, name, newName]: [string, string, string]): boolean {
  const objects = model[action.endsWith('role') ? 'role' : 'db'];
  if (action.startsWith('rename') && objects.has(name)) {
    if (objects.has(newName)) return false;
    objects.set(newName, objects.get(name));
  }
  objects.delete(name);
  return true;
}

describe('any sequence of specs', () => {
  it('leaves the catalog as each says, keeps what it does not name, and then plans nothing', async () => {
    let uuid = 0;
    const converges = fc.asyncProperty(
      anyNames,
      fc.array(anySpec, { minLength: 3, maxLength: 5 }),
      async (names, specs) => {
        const nameOf = (position: number) => names[position] as string;
        for (const spec of specs) {
          const model = await identities();
          const oldOids = [...model.role.values(), ...model.db.values()];
          const operations = spec.operations
            .map(([action, name, newName]): [string, string, string] => [action, nameOf(name), nameOf(newName)])
            .filter((operation) => applyToModel(model, operation));
          const roles = spec.roles.map(({ name, password, createdb, monitors }) => ({
            name: nameOf(name),
            encrypted_password: password,
            options: options({ CREATEDB: createdb }),
            in_roles: monitors ? ['pg_monitor'] : [],
          }));
          const databases = spec.databases.map(({ name, owner, limit }) => ({
            name: nameOf(name),
            owner: roles[owner % roles.length]?.name as string,
            options: options({ 'CONNECTION LIMIT': limit }),
          }));
          await catalog.apply({ roles, databases }, deltas(`operation '${++uuid}`, ...operations));

          const isNew = expect.toSatisfy((oid) => !oldOids.includes(oid));
          for (const { name } of roles) if (!model.role.has(name)) model.role.set(name, isNew);
          for (const { name } of databases) if (!model.db.has(name)) model.db.set(name, isNew);
          expect(await identities()).toEqual(model);
          for (const { name, password, createdb, monitors } of spec.roles) {
            expect(await catalog.role(nameOf(name))).toMatchObject({ rolpassword: password, rolcreatedb: createdb });
            if (monitors)
              expect(
                await catalog.value("SELECT pg_has_role($1, 'pg_monitor', 'USAGE')", 'postgres', [nameOf(name)]),
              ).toBe(true);
          }
          for (const [index, { name, owner }] of databases.entries()) {
            expect(await catalog.database(name)).toMatchObject({ owner, datconnlimit: spec.databases[index]?.limit });
            // Something for a later delete_role to hand over.
            await catalog.run(
              `CREATE TABLE t${uuid} (); ALTER TABLE t${uuid} OWNER TO ${quoteName(roles[0]?.name as string)}`,
              name,
            );
          }
        }
      },
    );
    await fc.assert(converges, { seed: SEED, numRuns: 8, endOnFailure: true });
  });
});
