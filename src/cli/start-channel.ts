import { channel } from 'node:diagnostics_channel';

/** Tells the launcher of a finished start, by a word for its kind. The two are bundled apart, and share no module. */
export const startChannel = channel('compute-agent:start');
