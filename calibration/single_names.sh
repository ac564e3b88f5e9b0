#!/bin/sh
# Strip hazard curves, then fit a two-regime shot-noise model to each name on its own.
set -eu
here=$(dirname "$0") out=${1:-out}
mkdir -p "$out"

jaxcredit calibrate "$here/curves.csv" --model hazard --standard --date 2014-02-13 --rate 0.02 --out "$out/hazard.toml"
jaxcredit calibrate "$here/curves.csv" --model shot_noise --regimes 2 --rate 0.02 --each \
    --out "$out/names" --plot "$out/names.png"
