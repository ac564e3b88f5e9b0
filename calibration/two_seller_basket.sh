#!/bin/sh
# Fit one model to six curves, price a two-seller basket, differentiate it, and sweep 100,000 points.
set -eu
here=$(dirname "$0") out=${1:-out}
mkdir -p "$out"

jaxcredit calibrate "$here/curves.csv" --model shot_noise --regimes 2 --exact --rate 0.02 \
    --out "$out/fitted.toml" --plot "$out/fit.png" --report "$out/fit.html"
jaxcredit price "$out/fitted.toml" "$here/basket.toml"
jaxcredit risk "$out/fitted.toml" "$here/basket.toml" \
    --wrt name.AES.intensity --wrt name.Avis.intensity --wrt name.Goodyear.intensity \
    --wrt name.MGM.intensity --wrt name.Ally.intensity --wrt name.ILFC.intensity
jaxcredit sweep "$out/fitted.toml" "$here/basket.toml" \
    --vary 'name.*.intensity=0:0.1:400' --vary 'regimes.generator[0][1]=0.01:1:250' \
    --out "$out/sweep.parquet" --plot "$out/sweep.png"
