import type { Plan, PlanStep, SettingChange } from '../../api/operations.ts';
import { countOf } from './figures.ts';
import { type Paint, printable, type Style } from './paint.ts';

type Sign = '+' | '~' | '-';

interface Change {
  sign: Sign;
  text: string;
  details: string[];
}

const STYLES: Record<Sign, Style> = { '+': 'green', '~': 'yellow', '-': 'red' };

/** A dry run as a diff: `+` adds, `~` changes and `-` removes. */
export function renderPlan(plan: Plan, paint: Paint, { showSql }: { showSql: boolean }): string {
  // Where the settings are listed one by one, the step that writes them says nothing more.
  const steps = plan.steps.filter(
    ({ action, target }) => plan.settings.length === 0 || action !== 'reload' || target !== 'postgresql.conf',
  );
  const changes = [...plan.settings.map(settingChange), ...steps.map((step) => stepChange(step, showSql))];
  if (changes.length === 0) return 'No changes: the compute already matches the spec.';

  const count = (wanted: Sign): number => changes.filter(({ sign }) => sign === wanted).length;
  const restarts = plan.settings.filter((setting) => setting.needs_restart).length;
  return [
    ...changes.flatMap(({ sign, text, details }) => [
      `  ${paint(STYLES[sign], `${sign} ${printable(text)}`)}`,
      ...details.map((detail) => `      ${paint('dim', printable(detail))}`),
    ]),
    '',
    paint('bold', `Plan: ${count('+')} to add, ${count('~')} to change, ${count('-')} to remove.`),
    ...(restarts > 0 ? [`${countOf(restarts, 'setting')} will wait for "compute-agent restart".`] : []),
  ].join('\n');
}

function settingChange({ name, from, to, needs_restart }: SettingChange): Change {
  const values = [from, to].filter((value) => value !== null).map((value) => JSON.stringify(value));
  return {
    sign: from === null ? '+' : to === null ? '-' : '~',
    text: `setting ${name} = ${values.join(' -> ')}${needs_restart ? ' (needs a restart)' : ''}`,
    details: [],
  };
}

function stepChange({ action, description, database, sql }: PlanStep, showSql: boolean): Change {
  return {
    sign: /^(create|grant|set_up|start)/.test(action) ? '+' : /^(drop|delete|revoke)/.test(action) ? '-' : '~',
    text: description,
    details: showSql && database !== null ? [`-- in ${database}`, ...sql.map((statement) => `${statement};`)] : [],
  };
}
