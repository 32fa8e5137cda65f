#!/bin/sh
# Checks deploy/ and the Dockerfile as far as a machine without Kubernetes or a container engine can.
# Needs a build, Postgres, and the Debian packages prometheus, systemd and tini.
set -eu
cd "$(dirname "$0")/.."

for tool in promtool systemd-analyze tini; do
  command -v "$tool" > /dev/null || { echo "$tool is not installed" >&2; exit 1; }
done
scratch=$(mktemp -d /tmp/compute-agent-deploy.XXXXXX)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
program=$PWD/dist/compute-agent.cjs

echo '== Alert rules'
promtool check rules deploy/alerts.yaml
promtool test rules deploy/alerts.test.yaml
grep -oE 'compute_[a-z_]+' deploy/alerts.yaml | sort -u | while read -r metric; do
  grep -rqw "$metric" src || { echo "an alert uses $metric, which the agent does not export" >&2; exit 1; }
done

echo '== The systemd unit'
sed "s|/usr/local/bin/compute-agent|$program|" deploy/compute-agent.service > "$scratch/compute-agent.service"
# It only warns of a setting that it does not know.
complaints=$(systemd-analyze verify "$scratch/compute-agent.service" 2>&1) || { echo "$complaints" >&2; exit 1; }
if echo "$complaints" | grep compute-agent >&2; then exit 1; fi

echo '== The specs'
"$program" validate --strict deploy/spec.json
sed -n '/^    {$/,/^    }$/p' deploy/statefulset.yaml | "$program" validate --strict -

echo '== The Dockerfile'
node scripts/replay-dockerfile.mjs "$scratch"
echo 'All checks of deploy/ and the Dockerfile passed.'
