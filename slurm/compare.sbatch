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

# Without the right plugin, srun starts copies that are not connected. The site's default is kept if it works.
library=$(clscn doctor 2>/dev/null | grep '^MPI ')
if [[ $library == *Intel* && -z ${I_MPI_PMI_LIBRARY-} ]]; then # Intel MPI reaches srun only through SLURM's library
    pmi2=$(PATH=$PATH:/sbin ldconfig -p | grep -m 1 -o '/.*/libpmi2\.so.*') && export I_MPI_PMI_LIBRARY=$pmi2
fi
if [[ -z ${SLURM_MPI_TYPE-} ]]; then
    if scontrol show config | grep -Eq '^MpiDefault *= *(none|\(null\))' ||
        ! srun --time=5 --wait=30 clscn doctor >/dev/null 2>&1; then
        export SLURM_MPI_TYPE=pmi2
        if [[ $library == *"Open MPI"* ]]; then SLURM_MPI_TYPE=pmix; fi
    fi
fi

# A tenth of the time left is kept for verifying and writing.
limit=inf
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$SLURM_JOB_ID" --format %e)
if [[ $end =~ ^[0-9]+$ ]]; then limit=$(((end - $(date +%s)) * 9 / 10)); fi
echo "Comparing for at most $limit s, $(date)"

exec srun --wait="${SLURM_WAIT:-30}" clscn compare --time-limit "$limit" --out "$2" "${@:3}" -- "$1"
