#!/bin/bash
# One point of the array that grid.sh submits. It requeues itself and resumes, as solve.sbatch does.
#
#SBATCH --job-name=clscn-grid
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

if [[ $# -lt 4 || -z ${SLURM_ARRAY_TASK_ID-} ]]; then
    echo "Submit this job with grid.sh." >&2
    exit 2
fi
solve=$1 instance=$2 out=$3
read -ra points <<<"$4"
point=${points[SLURM_ARRAY_TASK_ID]}
levels=${point#alpha-}

# With this, gather.py does not take an earlier result for that of a solve that failed.
trap 'echo "${code-}" >"$out/$point.exit"' EXIT
# shellcheck source=solve.sbatch
source "$solve" "$instance" "$out/$point" "${@:5}" --alpha "${levels%_beta-*}" --beta "${levels#*_beta-}"
