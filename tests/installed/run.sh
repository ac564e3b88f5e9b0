#!/bin/sh
# Install a wheel, and then the last commit by its git URL. Run the manual and the examples on each.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir tests
cp -R "$root/README.md" "$root/docs" "$root/examples" "$root/calibration" .
cp "$root/tests/test_docs.py" "$root/tests/test_examples.py" "$root/tests/user_script.py" tests
"${PYTHON:-python3}" -m venv venv
venv/bin/pip install -q pytest pytest-xdist jupytext mypy pandas-stubs
venv/bin/pip wheel -q --no-deps --wheel-dir wheels "$root"

for source in wheels/jaxcredit-*.whl "git+file://$root"; do
    venv/bin/pip uninstall -q -y jaxcredit
    venv/bin/pip install -q "$source"
    venv/bin/jaxcredit --version
    venv/bin/mypy --strict tests/user_script.py
    venv/bin/pytest -q -n 2 -W ignore::pytest.PytestUnknownMarkWarning tests
done
