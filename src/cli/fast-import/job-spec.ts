import * as v from 'valibot';
import type { Aws } from '../../system/aws.ts';
import { callAws } from './aws-call.ts';

const ciphertext = v.pipe(v.string(), v.base64());
const jobSpec = v.object({
  encryption_secret: v.object({ KMS: v.object({ key_id: v.string() }) }),
  source_connstring_ciphertext_base64: ciphertext,
  destination_connstring_ciphertext_base64: v.nullish(ciphertext),
});

/** `spec.json`, which Neon's control plane leaves under the prefix. */
export type JobSpec = v.InferOutput<typeof jobSpec>;

/** A document that is `null` means that there is no spec. */
export function parseJobSpec(text: string): JobSpec | undefined {
  const { success, output, issues } = v.safeParse(v.nullable(jobSpec), JSON.parse(text));
  if (!success) throw new Error(`${v.getDotPath(issues[0]) ?? 'the document'}: ${issues[0].message}`);
  return output ?? undefined;
}

/** KMS's Decrypt, with the spec's key. */
export async function decrypt(aws: Aws, spec: JobSpec, blob: string, signal: AbortSignal): Promise<string> {
  const headers = { 'Content-Type': 'application/x-amz-json-1.1', 'X-Amz-Target': 'TrentService.Decrypt' };
  const body = JSON.stringify({ KeyId: spec.encryption_secret.KMS.key_id, CiphertextBlob: blob });
  const request = { service: 'kms', method: 'POST', url: aws.serviceUrl('kms'), headers, body } as const;
  const answer = (await callAws(aws, request, signal)).toString();
  // Neither JSON.parse's error nor Valibot's may be shown: they would quote the secret.
  const plaintext = v.safeParse(v.pipe(v.string(), v.parseJson(), v.object({ Plaintext: ciphertext })), answer);
  if (!plaintext.success) throw new Error("KMS's answer has no Plaintext");
  return new TextDecoder('utf-8', { fatal: true }).decode(Buffer.from(plaintext.output.Plaintext, 'base64'));
}
