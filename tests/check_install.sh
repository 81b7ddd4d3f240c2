#!/bin/sh
# Install the wheel in dist/, and the last commit as an sdist and from git, each into a clean environment
# outside the checkout, and use it there. Usage: check_install.sh PYTHON [wheel] [sdist] [git]
set -eu
python=$1
shift
[ $# -gt 0 ] || set -- wheel sdist git
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

"$python" -m venv "$work/builder"
cd "$work"
git clone -q "$checkout" source

for kind in "$@"; do
    path=$work/$kind/bin:$PATH
    case $kind in
    wheel)
        package=$(echo "$checkout"/dist/*.whl)
        path=$work/$kind/bin ;;  # no compiler
    sdist)
        builder/bin/python -m pip install -q build
        builder/bin/python -m build --sdist --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
        package=$(echo dist/*) ;;
    git) package="git+file://$work/source" ;;
    *) echo "unknown kind: $kind" >&2; exit 2 ;;
    esac
    builder/bin/python -m venv "$kind"
    PATH=$path "$kind/bin/python" -m pip install -q --no-compile "$package"
    PATH=$path "$kind/bin/proxkit" --version
    PATH=$path "$work/$kind/bin/python" source/tools/smoke.py
    echo "$kind: installed and ran"
done
