#!/bin/sh
# Install the last commit as a wheel, as an sdist and from git, each into a clean environment outside the
# checkout, and run the command there. Usage: check_install.sh PYTHON [wheel] [sdist] [git]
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
builder/bin/python -m pip install -q build
git clone -q "$checkout" source
printf 'x,y,z,line\n1,0,0,a\n2,0.1,0,a\n3,0,0.1,a\n4,0.1,0.1,a\n0,1,1,b\n0.1,2,2,b\n0,3,3.1,b\n0.1,4,4.1,b\n' >lines.csv

for kind in "$@"; do
    case $kind in
    wheel | sdist)
        builder/bin/python -m build "--$kind" --outdir "dist-$kind" source >build.log 2>&1 || { cat build.log; exit 1; }
        package=$(echo "dist-$kind"/*) ;;
    git) package="git+file://$work/source" ;;
    *) echo "unknown kind: $kind" >&2; exit 2 ;;
    esac
    builder/bin/python -m venv "$kind"
    "$kind/bin/python" -m pip install -q "$package"
    for method in ssc srsg convex; do
        "$kind/bin/proxkit" cluster lines.csv --method $method --clusters 2 --labels line --out labels.txt
        [ "$(wc -l <labels.txt)" -eq 8 ]
    done
    "$kind/bin/python" -m proxkit cluster lines.csv --clusters 2 --labels line 2>&1 | grep -q 'accuracy 1.0000'
    "$kind/bin/proxkit" cluster lines.csv --clusters 2 --plot plot.png 2>&1 | grep -q "'plot' extra"
    "$kind/bin/python" -c "
from importlib.resources import files
assert files('proxkit').joinpath('py.typed').is_file()"
    echo "$kind: installed and ran"
done
