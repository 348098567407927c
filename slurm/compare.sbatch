#!/bin/bash
# The decomposition against the monolithic MIP, within the job's time. The exit code is that of clscn compare.
#
#   sbatch -A ACCOUNT -p PARTITION slurm/compare.sbatch INSTANCE OUT [flags of clscn compare]
#
# Submit it from a shell in which `clscn` runs. It does not resume, as both times must be those of whole solves.
#
#SBATCH --job-name=clscn-compare
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --open-mode=append
#SBATCH --output=clscn-compare-%j.log
set -u

fail() { echo "$1" >&2; exit 2; }
(($# >= 2)) || fail "usage: sbatch compare.sbatch INSTANCE OUT [flags of clscn compare]"
command -v clscn >/dev/null || fail "clscn is not on PATH. Activate its environment, then submit again."

# Without the right plugin, srun starts copies that are not connected to each other. The site's default is kept if it works.
if [[ -z ${SLURM_MPI_TYPE-} ]]; then
    if scontrol show config | grep -Eq '^MpiDefault *= *(none|\(null\))' ||
        ! srun --time=5 --wait=30 clscn doctor >/dev/null 2>&1; then
        plugin=pmi2
        if clscn doctor 2>/dev/null | grep -q '^MPI  *Open MPI'; then plugin=pmix; fi
        export SLURM_MPI_TYPE=$plugin
    fi
fi

# The time left reads [days-][hours:]minutes:seconds, or UNLIMITED. A tenth is kept for verifying and writing.
limit=inf
if [[ $(squeue --noheader --jobs "$SLURM_JOB_ID" --format %L) =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
    hours=$((10#${BASH_REMATCH[2]:-0} * 24 + 10#${BASH_REMATCH[4]:-0}))
    limit=$((((hours * 60 + 10#${BASH_REMATCH[5]}) * 60 + 10#${BASH_REMATCH[6]}) * 9 / 10))
fi
echo "Comparing for at most $limit s, $(date)"

exec srun --wait="${SLURM_WAIT:-30}" clscn compare --time-limit "$limit" --out "$2" "${@:3}" -- "$1"
