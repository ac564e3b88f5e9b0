#!/bin/sh
# Strip base correlations from CDX tranches, then report a mixed book's risk and revalue it under scenarios.
# A second argument gives all the constituents' curves. Without it, 119 stand-ins join six real ones.
set -eu
here=$(dirname "$0") out=${1:-out}
curves=${2:-$out/cdx_curves.csv}
mkdir -p "$out"
[ $# -gt 1 ] || { cat "$here/cdx_names.csv"; seq -f 'stand-in %g,55,74,92' 119; } > "$curves"

jaxcredit calibrate "$curves" --tranches "$here/cdx_tranches.csv" --base-correlation --traded \
    --date 2024-11-19 --rate 0.035 --out "$out/skew.toml" --report "$out/skew.html"
jaxcredit risk "$out/skew.toml" "$here/index_trades.csv" --desk --quotes "$curves" \
    --scenarios "$here/scenarios.csv" --totals "$out/index_totals.csv" --report "$out/index_desk.html"
