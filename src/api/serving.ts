import type { State } from './status.ts';

const SERVING: State[] = ['running', 'configuration', 'refresh_configuration_pending', 'refresh_configuration'];

/** Whether Postgres takes clients in this state, which it does through a reconfiguration. */
export function isServing(state: State): boolean {
  return SERVING.includes(state);
}
