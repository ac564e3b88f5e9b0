#!/bin/sh
# Fit one model to six curves. Then take the CVA of three trades with Ally, its profile, and its hedges.
set -eu
here=$(dirname "$0") out=${1:-out}
mkdir -p "$out"

jaxcredit calibrate "$here/curves.csv" --model shot_noise --exact --standard --date 2014-02-13 --rate 0.02 \
    --out "$out/dynamics.toml" --hedge "$here/counterparty.csv"
jaxcredit price "$out/dynamics.toml" "$here/counterparty.csv" --plot "$out/exposure.png" --report "$out/cva.html"
