#!/bin/sh
# Installs the package outside the checkout, from a tarball and from a git URL (which gives the last commit), and uses it.
set -eu
cd "$(dirname "$0")/.."
checkout=$PWD

scratch=$(mktemp -d /tmp/compute-agent-install.XXXXXX)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
export COMPUTE_AGENT_STATE_DIR="$scratch/state" COMPUTE_AGENT_RUNTIME_DIR="$scratch/run"

check() {
  echo "== From $1"
  mkdir "$scratch/$1"
  cd "$scratch/$1"
  echo '{"private": true, "type": "module"}' > package.json
  npm install --no-audit --no-fund "$2"
  cp "$checkout/test/install/consumer.ts" .
  "$checkout/node_modules/.bin/tsc" --strict --target es2023 --module nodenext \
    --typeRoots "$checkout/node_modules/@types" --types node consumer.ts
  node consumer.js compute-agent
  node consumer.js compute_ctl
}

tarball=$(npm pack --silent --pack-destination "$scratch" | tail -n 1)
check tarball "$scratch/$tarball"
check git "git+file://$checkout#$(git -C "$checkout" rev-parse HEAD)"
echo 'Both installations work.'
