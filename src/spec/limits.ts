export const LIMITS = {
  documentBytes: 16 * 2 ** 20,
  nesting: 64,
  /** Keeps the parsed form of a document well inside a 256 MB heap. */
  values: 1_000_000,
  /** Words, marks and runs of white space. Does the same for YAML, whose library needs far more memory for each. */
  yamlTokens: 1_000_000,
  roles: 50_000,
  databases: 10_000,
  nameBytes: 63,
  keysInAnObject: 100_000,
  settingCharacters: 65_536,
  confCharacters: 2 ** 20,
} as const;
