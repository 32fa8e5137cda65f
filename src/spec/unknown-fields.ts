import * as v from 'valibot';
import { asConfigDocument } from './parse.ts';
import { didYouMean, formatPath, MOST_PROBLEMS, type Problem } from './problems.ts';
import { isRecord } from './schema/building-blocks.ts';
import { cluster } from './schema/cluster.ts';
import { configDocument, specDocument } from './schema/document.ts';
import type { Shape } from './schema/shapes.ts';

/**
 * Warnings for the fields of a parsed document that the agent would ignore. Control planes may send such fields,
 * so they are no error, but in a file written by hand they are usually a slip. The document need not be valid.
 */
export function findUnknownFields(document: unknown): Problem[] {
  const config = asConfigDocument(document);
  const warnings: Problem[] = [];
  for (const { keys, known } of walk(configDocument satisfies v.GenericSchema, config, [])) {
    const path = formatPath(keys[0] === 'spec' ? keys.slice(1) : keys);
    if (path === 'compute_ctl_config' && config !== document) continue;
    warnings.push({ path, message: `unknown field, ignored${hint(String(keys.at(-1)), known)}` });
    if (warnings.length === MOST_PROBLEMS) break;
  }
  return warnings;
}

function hint(field: string, known: Record<string, Shape>): string {
  const misspelt = didYouMean(field, Object.keys(known));
  if (misspelt) return misspelt;
  if (Object.hasOwn(cluster.entries, field) && 'cluster' in known) return ' (it belongs in "cluster")';
  if (Object.hasOwn(specDocument.entries, field)) return ' (it belongs at the top of the spec)';
  const longer = Object.keys(known).find((name) => name.split('_').includes(field));
  return longer ? ` (did you mean "${longer}"?)` : '';
}

interface UnknownField {
  keys: (string | number)[];
  known: Record<string, Shape>;
}

function* walk(shape: Shape, value: unknown, keys: UnknownField['keys']): Generator<UnknownField> {
  if (typeof value !== 'object' || value === null) return;
  if (shape.wrapped) {
    yield* walk(shape.wrapped, value, keys);
  } else if (shape.options) {
    const meant = shape.options.find((option) => isMeant(option, value));
    if (meant) yield* walk(meant, value, keys);
  } else if (shape.item && Array.isArray(value)) {
    for (const [index, item] of value.entries()) yield* walk(shape.item, item, [...keys, index]);
  } else if (isRecord(value) && shape.type !== 'loose_object') {
    const known = shape.entries;
    for (const key of Object.keys(value)) {
      const inner = known && Object.hasOwn(known, key) ? known[key] : shape.value;
      if (inner) yield* walk(inner, value[key], [...keys, key]);
      else if (known) yield { keys: [...keys, key], known };
    }
  }
}

function isMeant(option: Shape, value: object): boolean {
  if (!isRecord(value)) return option.type === 'array';
  const kind = option.entries?.kind as v.GenericSchema | undefined;
  return kind ? v.is(kind, value.kind) : option.type === 'record';
}
