import { type ConversionConfig, type JsonSchema, toJsonSchemaDefs } from '@valibot/to-json-schema';
import { configDocument, specDocument } from './schema/document.ts';

/** JSON Schema describes what may be written. Rules that it cannot express are left to the parser. */
export const AS_WRITTEN = {
  target: 'draft-2020-12',
  typeMode: 'input',
  ignoreActions: ['check', 'raw_check', 'to_lower_case'],
} satisfies ConversionConfig;

/** The content of spec.schema.json, which takes a config file or a bare spec. */
export function specJsonSchema(): JsonSchema {
  return {
    $schema: 'https://json-schema.org/draft/2020-12/schema',
    title: 'A compute-agent config file or spec',
    type: 'object',
    if: { required: ['spec'] },
    then: { $ref: '#/$defs/Config' },
    else: { $ref: '#/$defs/Spec' },
    $defs: toJsonSchemaDefs({ Config: configDocument, Spec: specDocument }, AS_WRITTEN),
  };
}
