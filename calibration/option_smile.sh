#!/bin/sh
# Fit regime switching to the CDX.NA.IG 36 index and eight of its options.
set -eu
here=$(dirname "$0") out=${1:-out}
mkdir -p "$out"

jaxcredit calibrate --tranches "$here/cdx_index.csv" --options "$here/cdx_options.csv" --names 125 \
    --model common_shock --regimes 4 --rate 0.008 --out "$out/smile.toml" --plot "$out/smile.png"
