import type * as Yaml from 'yaml';
import { requireHere } from '../system/require-here.ts';
import { position } from './json-scan.ts';
import { LIMITS } from './limits.ts';
import { formatPath, refuse, shown } from './problems.ts';
import { isRecord } from './schema/building-blocks.ts';
import { configDocument, specDocument } from './schema/document.ts';
import { type Shape, shapesInside } from './schema/shapes.ts';

type Library = typeof Yaml;
type Keys = (string | number)[];

const TOO_MANY_VALUES = `the document is over the limit of ${LIMITS.values} values`;
const TOO_DEEP = `nesting is over the limit of ${LIMITS.nesting} levels`;
const NO_BREAK_SPACE = 'a no-break space follows the key; type a plain one';
const ALLOWED_TAGS = /^tag:yaml\.org,2002:(str|map|seq)$/;

/** The library's own messages may quote the text, which may hold a secret. */
const REASONS: Partial<Record<Yaml.ErrorCode, string>> = {
  TAB_AS_INDENT: 'indent with spaces, not tabs',
  BAD_INDENT: 'the indentation does not match the lines above, or a bracket is not closed',
  BLOCK_AS_IMPLICIT_KEY: 'check the indentation, and put a value that has ": " in quotes',
  MULTILINE_IMPLICIT_KEY: 'check the indentation, and put ": " after each key',
  MISSING_CHAR: 'a quote, a comma, a "-" or the ": " after a key is missing',
  BAD_DQ_ESCAPE: 'a backslash in double quotes starts an escape; use single quotes',
  BAD_SCALAR_START: 'a value that starts with this character goes in quotes',
};

/** What pasting from a web page or a chat brings along. YAML takes both for text, and then fails elsewhere. */
const PASTED: [RegExp, string][] = [
  [/^```/m, 'remove the Markdown fence'],
  [/(?<=^[ -]{0,200}[\w.-]{1,200}:)[\u00a0\u202f]/m, NO_BREAK_SPACE],
];

/** Also gives the line and column of a path such as `cluster.roles[2]`. Synchronous, so the library is required. */
export function parseYaml(input: string): { value: unknown; placeOf: (path: string) => string | undefined } {
  const library = requireHere()('yaml') as Library;
  const text = input.replace(/\r\n?/g, '\n');
  const reader = new NodeReader(library, text);
  const value = reader.read(compose(library, text), [configDocument, specDocument], []);
  return { value, placeOf: (path) => reader.placeOf(path) };
}

function compose(library: Library, text: string): Yaml.ParsedNode {
  // In the failsafe schema every scalar is text, and so nothing is lost before the field's own type is known.
  const composer = new library.Composer({ schema: 'failsafe', uniqueKeys: false });
  const documents = [...composer.compose(limitedTokens(library, text), true, text.length)];
  const [error] = documents.flatMap(({ errors }) => errors);
  if (error) {
    refuseIfPasted(text);
    const reason = REASONS[error.code] ?? error.code.toLowerCase().replaceAll('_', ' ');
    refuse('', `${position(text, error.pos[0])}: not valid YAML: ${reason}`);
  }
  const [first, second] = documents.flatMap(({ contents }) =>
    contents && contents.range[1] > contents.range[0] ? contents : [],
  );
  if (second) refuse('', `${position(text, second.range[0])}: a second YAML document begins; give only one`);
  return first ?? refuse('', 'the document is empty');
}

function refuseIfPasted(text: string): void {
  for (const [pattern, advice] of PASTED) {
    const at = text.search(pattern);
    if (at !== -1) refuse('', `${position(text, at)}: not valid YAML: ${advice}`);
  }
}

/** Stops a document that is too large or too deep before the library has built it. */
function* limitedTokens({ Lexer, Parser, CST }: Library, text: string): Generator<Yaml.CST.Token> {
  const parser = new Parser();
  let tokens = 0;
  for (const lexeme of new Lexer().lex(text)) {
    if (lexeme !== CST.SCALAR && ++tokens > LIMITS.yamlTokens) {
      refuse('', `the document is over the limit of ${LIMITS.yamlTokens} YAML tokens; write one this large as JSON`);
    }
    yield* parser.next(lexeme);
    // The document and the scalar in hand are on the stack too.
    if (parser.stack.length > LIMITS.nesting + 2) refuse('', `${position(text, parser.offset)}: ${TOO_DEEP}`);
  }
  yield* parser.end();
}

/** Turns nodes into JSON's values. An alias counts against the limits as all that it stands for. */
class NodeReader {
  readonly #library: Library;
  readonly #text: string;
  readonly #anchors = new Map<string, Yaml.ParsedNode>();
  /** An anchor's name may be used again, so an alias keeps the node that it first led to. */
  readonly #targets = new Map<Yaml.Alias, Yaml.ParsedNode>();
  readonly #seenAnchors = new Set<Yaml.ParsedNode>();
  readonly #offsets = new Map<string, number>();
  #values = 0;
  #characters = 0;
  #aliasDepth = 0;

  constructor(library: Library, text: string) {
    this.#library = library;
    this.#text = text;
  }

  /** A field that is missing is placed where its object is. */
  placeOf(path: string): string | undefined {
    const offset = this.#offsets.get(path);
    if (offset !== undefined) return position(this.#text, offset);
    const parent = path.slice(0, Math.max(0, path.lastIndexOf('.'), path.lastIndexOf('[')));
    return parent ? this.placeOf(parent) : undefined;
  }

  read(node: Yaml.ParsedNode | null, shapes: Shape[], keys: Keys): unknown {
    if (!node) return null;
    if (++this.#values > LIMITS.values) refuse('', TOO_MANY_VALUES);
    if (this.#library.isAlias(node)) return this.#readAlias(node, shapes, keys);
    if (node.tag && !ALLOWED_TAGS.test(node.tag)) {
      this.#refuse(node, 'a tag is not supported; a value that starts with "!" goes in quotes');
    }
    if (node.anchor && !this.#seenAnchors.has(node)) {
      this.#seenAnchors.add(node);
      this.#anchors.set(node.anchor, node);
    }
    if (this.#library.isScalar(node)) return this.#readScalar(node, shapes);
    if (keys.length >= LIMITS.nesting) this.#refuse(node, TOO_DEEP);
    if (this.#library.isMap(node)) return this.#readMap(node, shapes, keys);
    return node.items.map((item, index) => this.#readEntry(item, item, shapes, [...keys, index]));
  }

  #readAlias(alias: Yaml.Alias.Parsed, shapes: Shape[], keys: Keys): unknown {
    const target = this.#targets.get(alias) ?? this.#anchors.get(alias.source);
    if (!target) this.#refuse(alias, 'the alias has no anchor above it; a value that starts with "*" goes in quotes');
    this.#targets.set(alias, target);
    if (++this.#aliasDepth > LIMITS.nesting) this.#refuse(alias, TOO_DEEP);
    const value = this.read(target, shapes, keys);
    this.#aliasDepth--;
    return value;
  }

  #readEntry(start: Yaml.ParsedNode, node: Yaml.ParsedNode | null, shapes: Shape[], keys: Keys): unknown {
    if (this.#aliasDepth === 0)
      this.#offsets.set(formatPath(keys[0] === 'spec' ? keys.slice(1) : keys), start.range[0]);
    return this.read(node, shapesInside(shapes, keys.at(-1) ?? ''), keys);
  }

  #readMap(map: Yaml.YAMLMap.Parsed, shapes: Shape[], keys: Keys): Record<string, unknown> {
    if (map.items.length > LIMITS.keysInAnObject) {
      this.#refuse(map, `an object is over the limit of ${LIMITS.keysInAnObject} keys`);
    }
    const own = new Map<string, unknown>();
    const merged: unknown[] = [];
    for (const { key, value } of map.items) {
      if (!this.#library.isScalar(key)) this.#refuse(map, 'a key must be plain text');
      const name = this.#textOf(key);
      if (/^(?! )[\s\p{Cf}]/u.test(name)) this.#refuse(key, 'remove the invisible character, and indent with spaces');
      if (own.has(name)) this.#refuse(key, `the key ${shown(name)} is repeated`);
      if (name !== '<<' || key.type !== 'PLAIN') own.set(name, this.#readEntry(key, value, shapes, [...keys, name]));
      else
        for (const source of this.#library.isSeq(value) ? value.items : [value])
          merged.push(this.read(source, shapes, keys));
    }
    for (const source of merged) {
      if (!isRecord(source)) this.#refuse(map, '"<<" must merge an object, or a list of them');
      for (const [name, value] of Object.entries(source)) if (!own.has(name)) own.set(name, value);
    }
    return Object.fromEntries(own);
  }

  #readScalar(scalar: Yaml.Scalar.Parsed, shapes: Shape[]): unknown {
    const text = this.#textOf(scalar);
    if (scalar.type === 'PLAIN' && /^[\w.-]+:[\u00a0\u202f]/.test(text)) this.#refuse(scalar, NO_BREAK_SPACE);
    return scalar.type === 'PLAIN' && !scalar.tag ? plainValue(text, shapes) : text;
  }

  #textOf(scalar: Yaml.Scalar.Parsed): string {
    this.#characters += scalar.source.length;
    if (this.#characters > LIMITS.documentBytes)
      refuse('', 'with its aliases the document is over the limit of 16 MiB');
    return scalar.source;
  }

  #refuse(node: Yaml.ParsedNode, reason: string): never {
    return refuse('', `${position(this.#text, node.range[0])}: ${reason}`);
  }
}

/** An unquoted word is text as it was written, unless its field takes a number or a boolean and it plainly is one. */
function plainValue(text: string, shapes: Shape[]): unknown {
  if (['', '~', 'null'].includes(text)) return null;
  const takes = (type: string): boolean => shapes.some((shape) => shape.type === type);
  const [isOnlyNumber, isOnlyBoolean] = [takes('number') && !takes('string'), takes('boolean') && !takes('string')];
  if (isOnlyNumber && /^-?(0|[1-9]\d*)(\.\d+)?$/.test(text)) return Number(text);
  if (isOnlyBoolean && /^(true|false)$/i.test(text)) return text.toLowerCase() === 'true';
  if (takes('string') && !takes('number') && !takes('boolean')) return text;
  if (text === 'true' || text === 'false') return text === 'true';
  return /^-?\d[\d.]{0,14}$/.test(text) && String(Number(text)) === text ? Number(text) : text;
}
