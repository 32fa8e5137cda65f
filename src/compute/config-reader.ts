import { Document, readDocument } from '../spec/document-text.ts';
import { unmaskDocument } from '../spec/masked-document.ts';
import { asConfigDocument, resolveConfig } from '../spec/parse.ts';
import { refuse, refuseIfAny } from '../spec/problems.ts';
import { type ReferenceAccess, ReferenceReader } from '../spec/reference-reader.ts';
import { isRecord } from '../spec/schema/building-blocks.ts';
import type { ComputeConfig, Config, Spec, SpecOrigin } from '../spec/spec.ts';
import { nextTurn } from '../system/time.ts';
import { MASK } from '../telemetry/secrets.ts';

/** Reads configs for the agent, with the files and variables that they name, as far as each one's sender may. */
export class ConfigReader {
  readonly #access: ReferenceAccess;
  /** Control planes send the same body again and again, and reading it would be most of the work. */
  #lastRequest: { bytes: Buffer; config: ComputeConfig } | undefined;

  /** `access` confines every spec but that of the agent's own config file. */
  constructor(access: ReferenceAccess) {
    this.#access = access;
  }

  fromFile(bytes: Buffer, path: string): Config {
    return this.#read(readDocument(bytes, path), 'file');
  }

  fromControlPlane(answer: unknown): Config {
    return this.#read(new Document(answer), 'control plane');
  }

  /** Other requests get a turn between the steps, each of which takes a while with a large spec. */
  async fromRequest(bytes: Buffer, inForce: Spec | undefined): Promise<ComputeConfig> {
    const last = this.#lastRequest;
    if (last?.bytes.equals(bytes) && !last.config.spec.origin?.hasChanged('any file')) return last.config;
    const document = readDocument(bytes);
    if (inForce?.origin && bytes.includes(MASK)) {
      return this.fromRequestDocument(
        new Document(unmaskDocument(asConfigDocument(document.value), { spec: inForce.origin.document })),
      );
    }
    await nextTurn();
    const config = this.fromRequestDocument(document);
    this.#lastRequest = { bytes, config };
    await nextTurn();
    return config;
  }

  fromRequestDocument(document: Document): ComputeConfig {
    const { spec, tls } = this.#read(document, 'request');
    return { spec: spec ?? refuse('spec', 'is required'), tls };
  }

  #read(document: Document, from: SpecOrigin['from']): Config {
    const references = new ReferenceReader(from === 'file' ? { ...this.#access, allowed: undefined } : this.#access);
    const config = document.interpret((value) => {
      const resolved = resolveConfig(value, references);
      refuseIfAny(references.problems);
      return resolved;
    });
    const wrapped = asConfigDocument(document.value);
    if (config.spec && isRecord(wrapped) && isRecord(wrapped.spec)) {
      config.spec.origin = this.#originOf(wrapped.spec, from, references);
    }
    return config;
  }

  #originOf(written: Record<string, unknown>, from: SpecOrigin['from'], references: ReferenceReader): SpecOrigin {
    return {
      from,
      document: written,
      hasPasswordFiles: references.hasPasswordFiles,
      hasChanged: (which) => references.hasChanged(which),
      readAgain: (changes) =>
        this.#read(new Document({ spec: { ...written, ...changes } }), from).spec ?? refuse('spec', 'is required'),
    };
  }
}
