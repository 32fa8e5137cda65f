import * as v from 'valibot';
import { optional, text } from './building-blocks.ts';

export const referencedFile = v.pipe(text, v.nonEmpty('must not be empty'));

/** Spread these into an object that may take its password from outside the spec. */
export const passwordReference = {
  password_file: optional(referencedFile, 'A file that holds the password in plain text. Read again when it changes.'),
  password_env: optional(
    v.pipe(v.string(), v.regex(/^[A-Za-z_]\w*$/, 'must be the name of an environment variable')),
    "A variable of the agent's environment that holds the password in plain text.",
  ),
};
