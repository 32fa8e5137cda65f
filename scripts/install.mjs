// Installs the dependencies unless they are there already, so that `npm start` and `npm test` work in a fresh clone.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');
const read = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));

const { packages } = read('package-lock.json');
const wanted = Object.keys({ ...packages[''].dependencies, ...packages[''].devDependencies });
const isInstalled = (path) =>
  existsSync(join(root, path, 'package.json')) && read(join(path, 'package.json')).version === packages[path].version;

if (!wanted.every((name) => isInstalled(`node_modules/${name}`))) {
  const args = ['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund', '--no-dry-run', '--no-global'];
  execFileSync('npm', args, { cwd: root, stdio: ['ignore', process.stderr, process.stderr] });
}
