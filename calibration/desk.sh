#!/bin/sh
# Price a blotter of standard contracts on the day's curves, and take its desk risk.
set -eu
here=$(dirname "$0") out=${1:-out}
mkdir -p "$out"

jaxcredit price "$here/trades.csv" --quotes "$here/curves.csv" --date 2014-02-13 --rate 0.02 \
    --table "$out/prices.csv"
jaxcredit risk "$here/trades.csv" --desk --quotes "$here/curves.csv" --date 2014-02-13 --rate 0.02 \
    --table "$out/risk.xlsx" --totals "$out/totals.csv" --report "$out/report.html"
