#!/usr/bin/env bash
# Label the committed geometries, and rebuild the bundled liquid.
# Finished snapshots are kept. Those that `make outputs` fetches are from an earlier engine, and must be deleted first.
set -euo pipefail
cd "$(dirname "$0")"

label() { koopnet run "trajectory=geometries/$1.xyz" "output=runs/$2" n_labelled=all "${@:3}"; }

for name in water8 water32 ice-xi; do label $name $name engine.eps_inf=1.78; done
for name in cssni3-250K cssni3-450K cssni3-yellow; do label $name $name engine.eps_inf=6 engine.functional=pbesol; done
label molecules molecules
label acenes acenes-localized
label acenes acenes-kohn-sham engine.orbitals=kohn_sham

scratch=$(mktemp -d)
koopnet featurize data.path=runs/water8 "output=$scratch"
cp -r runs/water8/{run.json,snapshots} ../koopnet/data/bundled/water8/
(cd .. && python -m experiments.bundle "$scratch/features.h5" water8/features)
rm -r "$scratch"
