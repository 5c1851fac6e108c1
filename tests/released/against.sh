#!/usr/bin/env bash
# Runs a released commit's own tests of the public interface against today's package.
# Usage, after the README's test command: tests/released/against.sh COMMIT [PYTEST ARGUMENT...]
# PYTHON names the interpreter, if it is not that of .venv.
set -euo pipefail
repo=$(cd "$(dirname "$0")/../.." && pwd)
python=${PYTHON:-$repo/.venv/bin/python}
commit=${1:?Name a commit, such as c41b210.}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The release's tests, docs, examples and configs, around a copy of today's package.
mkdir "$work/release"
git -C "$repo" archive "$commit" | tar -x -C "$work/release"
rm -r "$work/release/grr_jax"
cp -r "$repo/grr_jax" "$work/release/"
cp "$repo/tests/released/public_only.py" "$work/"
# A release's own fixtures may patch private names. Today's have the same names, and patch none.
cp "$repo/tests/conftest.py" "$work/release/tests/"
[ ! -d "$repo/../shared" ] || ln -s "$repo/../shared" "$work/shared"

cd "$work/release"
GRR_JAX_CACHE_DIR="$work/cache" OPENBLAS_NUM_THREADS=1 PYTHONPATH="$work/release:$work" \
  "$python" -m pytest -q -n 2 -p public_only -p no:cacheprovider "${@:2}"
