/** A `require` for the packages that are installed beside this one. Most starts need none, nor `node:module`. */
export function requireHere(): NodeJS.Require {
  return process.getBuiltinModule('node:module').createRequire(import.meta.filename);
}
