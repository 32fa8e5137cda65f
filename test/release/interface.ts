// Describes a build's public interface as lines, each one thing that a user's program may rely on.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { prepareAgent } from '../support/agent.ts';
import { testNode } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';
import { programIn } from './release.ts';

/** A line with this word is something that the build asks of its users, and not something that it offers. */
export const DEMAND = ' demands ';

export async function describeInterface(root: string): Promise<string[]> {
  const schema = JSON.parse(readFileSync(join(root, 'spec.schema.json'), 'utf8'));
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const lines = [
    ...Object.keys(manifest.bin).map((name) => `program ${name}`),
    ...Object.keys(manifest.exports).map((path) => `entry ${path}`),
    ...flagsOf(root),
    ...fieldsOf('config ', schema, schema, 'input'),
    ...(await behaviourOf(root)),
    ...exportsOf(root),
  ];
  return [...new Set(lines)].sort();
}

function* flagsOf(root: string, command: string[] = []) {
  const help = spawnSync(testNode, [programIn(root), ...command, '--help'], { encoding: 'utf8' }).stdout;
  for (const entry of help.split(/\n(?= {2}-|\S)/).map((text) => text.replace(/\s+/g, ' '))) {
    const [, short, long, value] = /^ (?:(-\w), )?(--[\w-]+)( <)?/.exec(entry) ?? [];
    if (!long) continue;
    const flag = ['flag', ...command, long].join(' ');
    yield `${flag} ${value ? 'takes a value' : 'stands alone'}`;
    if (short) yield `${flag} is also ${short}`;
    const byDefault = /default: ("[^"]*"|\d+)\)/.exec(entry)?.[1];
    if (byDefault) yield `${flag} defaults to ${byDefault}`;
  }
  if (command.length > 0) return;
  for (const [, name] of help.slice(help.indexOf('Commands:')).matchAll(/^ {2}(?!help)([a-z][\w-]+)/gm)) {
    yield `command ${name}`;
    yield* flagsOf(root, [name]);
  }
}

function* fieldsOf(path: string, schema, document, direction: 'input' | 'output') {
  if (typeof schema !== 'object') return;
  if (schema.$ref) {
    // The spec's fields are listed once, from its own schema.
    if (/components\/schemas\/(Spec|Config)$/.test(schema.$ref)) return;
    const [, ...keys] = schema.$ref.split('/');
    schema = keys.reduce((node, key) => node[key], document);
  }
  const values = schema.enum ?? ('const' in schema ? [schema.const] : undefined);
  for (const value of values ?? []) yield `${path} may be ${JSON.stringify(value)}`;
  if (!values) for (const type of [schema.type ?? []].flat()) yield `${path} may be ${type}`;
  for (const key of schema.required ?? []) yield `${path}${direction === 'input' ? DEMAND : ' always has '}${key}`;
  const parts = [
    ...[...(schema.anyOf ?? []), ...(schema.oneOf ?? []), ...(schema.allOf ?? [])].map((part) => [path, part]),
    ...Object.entries(schema.properties ?? {}).map(([key, part]) => [`${path}.${key}`, part]),
    [`${path}[]`, schema.items],
    [`${path}.*`, schema.additionalProperties],
  ];
  for (const [at, part] of parts) {
    const kind = part?.properties?.kind;
    const variant = at === path && kind ? `(${kind.const ?? kind.enum?.[0] ?? kind.pattern})` : '';
    yield* fieldsOf(at + variant, part, document, direction);
  }
}

function* routesOf(api) {
  for (const [path, methods] of Object.entries(api.paths)) {
    for (const [method, operation] of Object.entries(methods)) {
      const route = `route ${method.toUpperCase()} ${path}`;
      yield `${route} ${(operation.security ?? api.security)?.length ? 'takes a token' : 'is open'}`;
      for (const { name, required, schema } of operation.parameters ?? []) {
        yield* fieldsOf(`${route} ?${name}`, schema, api, 'input');
        if (required) yield `${route}${DEMAND}?${name}`;
      }
      yield* fieldsOf(`${route} body`, operation.requestBody?.content['application/json']?.schema, api, 'input');
      for (const [status, { content = {} }] of Object.entries(operation.responses)) {
        if (status === 'default') continue;
        yield `${route} answers ${status} ${Object.keys(content)}`.trim();
        yield* fieldsOf(`${route} ${status} `, content['application/json']?.schema, api, 'output');
      }
    }
  }
}

/** Routes, metrics and exit codes, from the running program. */
async function behaviourOf(root: string) {
  const agent = await prepareAgent();
  const codeOf = (...args: string[]) => spawnSync(testNode, [programIn(root), ...args], { env: agent.env }).status;
  const command = [testNode, programIn(root)];
  const codes = { 'a bad flag': codeOf('--no-such-flag'), 'status without an agent': codeOf('status') };

  await agent.run({ spec: null, command, args: ['--linger=0'] });
  codes['status of an empty agent'] = codeOf('status');
  codes['restart of an empty agent'] = codeOf('restart');
  await agent.configure(localSpec());
  await agent.configure(localSpec());
  codes['status of a running agent'] = codeOf('status');
  codes['validate of a good spec'] = codeOf('validate', join(root, 'spec-examples/local.json'));
  codes['validate of a bad spec'] = codeOf('validate', join(root, 'tsconfig.json'));
  const api = (await agent.request('GET', '/openapi.json')).body;
  const metrics = (await agent.request('GET', '/metrics')).body;
  codes['the agent after SIGTERM'] = await agent.stop();

  await agent.restart({ spec: localSpec({ settings: { shared_preload_libraries: 'none' } }), waitFor: null });
  codes['the agent after a failed start'] = await agent.exited;
  await agent.restart({ spec: { storage: { kind: 'none' } }, waitFor: null });
  codes['the agent with a bad spec'] = await agent.exited;
  await agent.restart({ spec: localSpec() });
  process.kill(agent.pidFile.pid, 'SIGKILL');
  codes['the agent after Postgres is killed'] = await agent.exited;

  const labelled = [...metrics.matchAll(/^(\w+)\{(.*)\}/gm)].flatMap(([, name, labels]) =>
    [...labels.matchAll(/(\w+)="/g)].map(([, label]) => `metric ${name} has the label ${label}`),
  );
  return [
    ...routesOf(api),
    ...[...metrics.matchAll(/^# TYPE (\w+) (\w+)/gm)].map(([, name, type]) => `metric ${name} is a ${type}`),
    // This one has samples only once a timer has run.
    ...labelled.filter((line) => !line.includes('compute_installed_extensions')),
    ...Object.entries(codes).map(([what, code]) => `exit code of ${what} is ${code}`),
  ];
}

function* exportsOf(root: string) {
  const entry = join(root, 'src/index.ts');
  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
  const program = ts.createProgram([entry], ts.parseJsonConfigFileContent(config, ts.sys, root).options);
  const checker = program.getTypeChecker();
  const isBuiltIn = (symbol) =>
    /typescript\/lib|@types\/node/.test(symbol?.declarations?.[0]?.getSourceFile().fileName);

  function* describe(path: string, type: ts.Type, above: ts.Type[]) {
    if (above.includes(type)) return;
    const into = (at: string, part: ts.Type) => describe(at, part, [...above, type]);
    if (type.isUnion()) for (const part of type.types) yield* into(path, part);
    else if (!(type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection))) {
      if (!(type.flags & ts.TypeFlags.Undefined)) yield `${path} may be ${checker.typeToString(type)}`;
    } else if (
      checker.isArrayType(type) ||
      checker.isTupleType(type) ||
      (isBuiltIn(type.symbol) && type.symbol.name !== '__type')
    ) {
      for (const part of checker.getTypeArguments(type as ts.TypeReference)) yield* into(`${path}[]`, part);
    } else {
      for (const signature of [...type.getCallSignatures(), ...type.getConstructSignatures()]) {
        for (const [index, parameter] of signature.parameters.entries()) {
          const isOptional = checker.isOptionalParameter(parameter.valueDeclaration as ts.ParameterDeclaration);
          yield `${path} takes argument ${index + 1}`;
          if (!isOptional) yield `${path}${DEMAND}argument ${index + 1}`;
          yield* shallow(`${path}(${index + 1})`, checker.getTypeOfSymbol(parameter), into);
        }
        yield* shallow(`${path}()`, signature.getReturnType(), into);
      }
      for (const property of type.getProperties()) {
        if (isBuiltIn(property) || /^(#|__#|prototype$)/.test(property.name)) continue;
        yield `${path} has ${property.name}`;
        // A spec's fields are listed once, under its own type.
        if (property.name === 'spec' || path === 'export ConfigInput') continue;
        yield* into(`${path}.${property.name}`, checker.getTypeOfSymbol(property));
      }
    }
  }

  /** Exported types have lines of their own, so a signature only names the fields. */
  function* shallow(path: string, type: ts.Type, into) {
    for (const line of into(path, type)) if (!line.slice(path.length).includes('.')) yield line;
  }

  for (const alias of checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)))) {
    const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
    const path = `export ${alias.name}`;
    yield `${path} is a ${symbol.flags & ts.SymbolFlags.Value ? 'value' : 'type'}`;
    if (symbol.flags & ts.SymbolFlags.Type) yield* describe(path, checker.getDeclaredTypeOfSymbol(symbol), []);
    if (symbol.flags & ts.SymbolFlags.Value) yield* describe(path, checker.getTypeOfSymbol(symbol), []);
  }
}
