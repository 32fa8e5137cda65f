export interface PasswordReference {
  password_file?: string | null | undefined;
  password_env?: string | null | undefined;
}

/**
 * Gives the text that a spec names but does not hold. `path` is the place in the spec, for errors. The answer is
 * undefined if the text cannot be had, and the spec is then refused, or if the spec is only being validated.
 */
export interface References {
  /** Also undefined if neither field is given. `path` is that of the object, such as `cluster.roles[2]`. */
  password(reference: PasswordReference, path: string): string | undefined;
  file(name: string, path: string): string | undefined;
}

/** For a spec that is checked away from the agent that is to run it. */
export const UNREAD: References = { password: () => undefined, file: () => undefined };
