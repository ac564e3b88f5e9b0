#!/bin/sh
# Fit common shocks to a day of iTraxx tranches, then price and hedge a tranche that is not quoted.
set -eu
here=$(dirname "$0") out=${1:-out}
mkdir -p "$out"

jaxcredit calibrate --tranches "$here/itraxx.csv" --names 125 --model common_shock --regimes 2 --rate 0.035 \
    --out "$out/itraxx.toml" --plot "$out/itraxx.png" --hedge "$here/bespoke.toml"
jaxcredit price "$out/itraxx.toml" "$here/bespoke.toml" --plot "$out/bespoke.png"
