export class Compute {
  readonly startedAt = new Date();
}
