#!/bin/sh
# Installs the last commit from a wheel and from a git URL, outside the checkout,
# and runs the tutorial with each.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv env
env/bin/pip install -q -c "$root/constraints.txt" torch matplotlib pandas scikit-learn
git clone -q "$root" clone
env/bin/pip wheel -q --no-deps -w wheels ./clone
rm -rf clone

awk '/^```/ { on = /python/; next } on' "$root/docs/tutorial.md" > example.py

for source in wheels/*.whl "git+file://$root"; do
    env/bin/pip install -q -c "$root/constraints.txt" "$source"
    env/bin/python example.py > log 2>&1 || { cat log; exit 1; }
    env/bin/pip uninstall -q -y torch_gen_est
    echo "ok: $source"
done
