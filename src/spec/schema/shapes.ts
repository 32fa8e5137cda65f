/** The parts through which one valibot schema holds others. */
export interface Shape {
  type: string;
  entries?: Record<string, Shape>;
  wrapped?: Shape;
  item?: Shape;
  value?: Shape;
  options?: Shape[];
}

/** The schemas that a value may match, with optional fields and unions taken apart. */
export function alternativesOf(shape: Shape): Shape[] {
  return shape.wrapped ? alternativesOf(shape.wrapped) : (shape.options?.flatMap(alternativesOf) ?? [shape]);
}

/** The schemas that the entry or item under `key` may match. */
export function shapesInside(shapes: Shape[], key: string | number): Shape[] {
  return shapes.flatMap(({ entries, value, item }) => {
    const inner = typeof key === 'number' ? item : entries && Object.hasOwn(entries, key) ? entries[key] : value;
    return inner ? alternativesOf(inner) : [];
  });
}
