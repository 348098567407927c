#!/bin/bash
# Submits an array job with one solve for each pair of service levels, and a job that gathers them into OUT/grid.csv.
#
#   slurm/grid.sh [options of sbatch] INSTANCE OUT "ALPHA ..." "BETA ..." [flags of clscn solve]
#   slurm/grid.sh -A ACCOUNT -p PARTITION example grid "0.8 0.9 0.95" "0.8 0.9"
#
# Run it on a login node, from a shell in which `clscn` runs. Run again, it resumes the points that are unfinished.
set -euo pipefail

fail() { echo "$1" >&2; exit 2; }
usage='usage: grid.sh [options of sbatch] INSTANCE OUT "ALPHA ..." "BETA ..." [flags of clscn solve]'
scripts=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)

# Only sbatch knows which of its options take a value. So they end where a path, a name and two lists of numbers follow.
submit=(sbatch --parsable) levels='^[0-9., ]+$'
until [[ ${1-} != -* && -e ${1-} && ${2-} != -* && ${3-} =~ $levels && ${4-} =~ $levels ]]; do
    (($#)) || fail "$usage"$'\n'"INSTANCE must exist, and the levels are numbers such as 0.95."
    submit+=("$1")
    shift
done
[[ ${submit[2]--} == -* ]] || fail "$usage"
command -v clscn >/dev/null || fail "clscn is not on PATH. Activate its environment, then run this again."
instance=$1 out=$2
if [[ -e $out/grid.csv && $(head -n 1 -- "$out/grid.csv") != *alpha,beta,status,*,exit_code,folder ]]; then
    fail "This would replace $out/grid.csv, which no grid wrote. Move it, or choose another OUT."
fi
read -ra alphas <<<"${3//,/ }"
read -ra betas <<<"${4//,/ }"
((${#alphas[@]} && ${#betas[@]})) || fail "$usage"
shift 4

points=()
for alpha in "${alphas[@]}"; do
    for beta in "${betas[@]}"; do
        [[ $alpha =~ ^(0|0?\.[0-9]+|1(\.0*)?)$ ]] || fail "Alpha '$alpha' is not from 0 to 1, as 0.95 is."
        [[ $beta =~ ^(0?\.[0-9]*[1-9][0-9]*|1(\.0*)?)$ ]] || fail "Beta '$beta' is not above 0 and at most 1."
        [[ " ${points[*]-} " == *" alpha-${alpha}_beta-$beta "* ]] || points+=("alpha-${alpha}_beta-$beta")
    done
done

mkdir -p "$out"
for point in "${points[@]}"; do rm -f "$out/$point.exit"; done
logs=${out//%/%%} # sbatch expands % in a log's path

array=$("${submit[@]}" --array="0-$((${#points[@]} - 1))" --output="$logs/solve-%A_%a.log" \
    "$scripts/grid.sbatch" "$scripts/solve.sbatch" "$instance" "$out" "${points[*]}" "$@")
array=${array%%;*} # the cluster's name may follow
gather=$("${submit[@]}" --job-name=clscn-gather --nodes=1 --ntasks=1 --time=10 \
    --dependency="afterany:$array" --output="$logs/gather-%j.log" "$scripts/gather.py" "$out" "${points[@]}")
echo "Submitted array job $array with ${#points[@]} solves, and job ${gather%%;*} to write $out/grid.csv"
