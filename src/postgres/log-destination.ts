import { type Setting, settingArguments, settingValue } from '../spec/conf-text.ts';

/** Arguments that make Postgres give its reasons to its parent, whatever its files say. */
export const LOG_TO_STDERR = settingArguments({
  logging_collector: 'off',
  log_destination: 'stderr',
  log_min_messages: 'warning',
  lc_messages: 'C',
});

/** Whether a fatal error would go neither to standard error nor to the collector's files. */
export function hidesLog(settings: readonly Setting[]): boolean {
  const destinations = settingValue(settings, 'log_destination') ?? 'stderr';
  return (
    !/stderr|csvlog|jsonlog/i.test(destinations) || /panic/i.test(settingValue(settings, 'log_min_messages') ?? '')
  );
}
