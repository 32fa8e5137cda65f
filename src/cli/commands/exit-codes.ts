export const EXIT = {
  done: 0,
  failed: 1,
  badInput: 2,
  noAgent: 3,
  /** The command worked, and its answer is no: the compute is not running, is not idle, or does not match the spec. */
  no: 4,
} as const;

export type ExitCode = (typeof EXIT)[keyof typeof EXIT];

export class CommandError extends Error {
  readonly exitCode: ExitCode;

  constructor(exitCode: ExitCode, message: string) {
    super(message);
    this.exitCode = exitCode;
  }
}
