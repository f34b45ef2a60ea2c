#!/bin/sh
# Writes the example's two logs beside this script. They are the logs that `perp-ope demo` plays.
set -eu
cd "$(dirname "$0")"
perp-ope simulate --model model.json --policy uniform --episodes 2000 --seed 1 --output explore.csv
perp-ope simulate --model model.json --policies policies.csv --policy production \
    --episodes 4000 --seed 2 --output production.csv
