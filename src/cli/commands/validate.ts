import { formatLsn } from '../../spec/lsn.ts';
import { formatProblem, MOST_PROBLEMS } from '../../spec/problems.ts';
import type { Spec } from '../../spec/spec.ts';
import { countOf } from '../terminal/figures.ts';
import { EXIT } from './exit-codes.ts';
import type { Outcome } from './outcome.ts';
import { readSpecFile } from './spec-file.ts';

export async function validate(file: string, { strict }: { strict?: boolean }): Promise<Outcome> {
  const { config, errors, warnings } = await readSpecFile(file);
  const valid = config !== undefined && !(strict && warnings.length > 0);
  const name = file === '-' ? 'The input' : file;
  const cutShort = errors.length === MOST_PROBLEMS ? ' (the list stops there)' : '';
  const counts = `${countOf(errors.length, 'error')}${cutShort}, ${countOf(warnings.length, 'warning')}`;
  return {
    json: { valid, errors, warnings },
    text: (paint) =>
      valid
        ? `${name} is ${paint('green', 'valid')}: ${summarise(config.spec)}.`
        : `${name} is ${paint('red', 'not valid')}: ${counts}.`,
    errors: errors.map(formatProblem),
    warnings: warnings.map(formatProblem),
    exitCode: valid ? EXIT.done : EXIT.badInput,
  };
}

function summarise(spec: Spec | null): string {
  if (!spec) return 'it has no spec, so the agent would start empty and wait for one';
  const { mode, storage, roles, databases, settings, baseSettings, deltas } = spec;
  return [
    `${mode.kind === 'static' ? `static at ${formatLsn(mode.lsn)}` : mode.kind} on ${storage.kind} storage`,
    countOf(roles.length, 'role'),
    countOf(databases.length, 'database'),
    countOf(baseSettings.length + settings.length, 'setting'),
    ...(deltas.length > 0 ? [countOf(deltas.length, 'delta operation')] : []),
  ].join(', ');
}
