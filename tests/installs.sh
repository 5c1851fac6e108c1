#!/usr/bin/env bash
# Runs a fit outside the checkout, from a wheel, the sdist and a git URL of HEAD, with a
# compiler and without. Usage: tests/installs.sh PYTHON...
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone -q "$repo" source
"$1" -m venv builder
builder/bin/pip install -q build
builder/bin/python -m build --outdir dist source >build.log

check() { # the ranking path expected, then what to install
  env/bin/pip install -q --force-reinstall --no-deps --no-cache-dir "$2"
  env/bin/grr-jax fit source/examples/data/grunfeld.csv --response invest --bootstrap 1000 --json |
    env/bin/python -c "
import json, sys, jax
report = json.load(sys.stdin)
assert report['converged'] and report['ranking'] == '$1', report
print('$1', sys.version.split()[0], 'jax', jax.__version__, report['coefficients'][1]['estimate'])"
}

for python in "$@"; do
  "$python" -m venv --clear env
  env/bin/pip install -q dist/*.whl
  env/bin/python -c "import grr_jax as grr; assert grr.fit([1, 2, 4, 5], [1, 3, 4, 9]).converged"
  env/bin/pip install -q "$(echo dist/*.whl)[all]"
  check native dist/*.whl
  for source in dist/*.tar.gz "git+file://$repo"; do
    check native "$source"
    CC=/no/compiler CXX=/no/compiler check portable "$source"
  done
done
