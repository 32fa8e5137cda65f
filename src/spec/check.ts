import * as v from 'valibot';
import { formatPath, type Problem, SpecError } from './problems.ts';
import { A_LIST } from './schema/building-blocks.ts';

/** In a larger document the list of every problem could fill the heap, so only the first is reported. */
const MOST_VALUES_FOR_A_FULL_REPORT = 50_000;

const KINDS: Record<string, string | undefined> = { Object: 'an object', Array: 'a list', boolean: 'true or false' };

function kindOf(value: unknown): string {
  if (value === null) return 'null';
  if (value === A_LIST || Array.isArray(value)) return 'a list';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

/** Names the kind of a wrong value and never the value, which may be a secret. */
function describe({ input, expected }: v.BaseIssue<unknown>): string {
  if (input === undefined) return 'is required';
  return `must be ${KINDS[expected ?? ''] ?? `a ${expected ?? 'valid value'}`}, not ${kindOf(input)}`;
}

function countValues(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 1;
  return Object.values(value).reduce((sum: number, item) => sum + countValues(item), 1);
}

/** Paths start inside the spec, whichever of the two shapes holds it. */
function problemOf(issue: v.BaseIssue<unknown>): Problem {
  const keys = issue.path?.map(({ key }) => key) ?? [];
  const path = formatPath(keys.length > 1 && keys[0] === 'spec' ? keys.slice(1) : keys);
  return { path, message: path ? issue.message : `the document ${issue.message}` };
}

/** The input as the schema reads it, or a `SpecError` that names every bad field. */
export function check<Schema extends v.GenericSchema>(schema: Schema, input: unknown): v.InferOutput<Schema> {
  const first = v.safeParse(schema, input, { message: describe, abortEarly: true });
  if (first.success) return first.output;
  const abortEarly = countValues(input) > MOST_VALUES_FOR_A_FULL_REPORT;
  const { issues = first.issues } = v.safeParse(schema, input, { message: describe, abortEarly });
  throw new SpecError(issues.map(problemOf));
}
