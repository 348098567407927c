#!/bin/bash
# One solve that outlasts the job's time limit: it stops in time, requeues itself and resumes.
#
#   sbatch -A ACCOUNT -p PARTITION slurm/solve.sbatch INSTANCE OUT [flags of clscn solve]
#
# Submit it from a shell in which `clscn` runs. CLSCN_MAX_RESTARTS limits the requeues (default 20).
# scancel --signal=USR1 stops it in order and for good, except in its last CLSCN_REQUEUE_SECONDS (default 900).
#
#SBATCH --job-name=clscn-solve
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=clscn-solve-%j.log
set -u

fail() { echo "$1" >&2; exit 2; }
(($# >= 2)) || fail "usage: sbatch solve.sbatch INSTANCE OUT [flags of clscn solve]"
command -v clscn >/dev/null || fail "clscn is not on PATH. Activate its environment, then submit again."
restarts=${SLURM_RESTART_COUNT:-0}
job=$SLURM_JOB_ID
# In an array's last task that is the id of the whole array, which would be requeued with it.
if [[ -n ${SLURM_ARRAY_TASK_ID-} ]]; then job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID; fi
echo "Run $((restarts + 1)) of job $job, $(date)"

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

# SLURM signals the ranks itself. This shell must only outlive them, or the job would end before they have written.
ended_by_slurm=
trap 'ended_by_slurm=1' TERM
trap : USR1 USR2 HUP

# --wait ends the other ranks if one is killed. --kill-on-bad-exit would also take exit code 75 for a failure.
srun --wait="${SLURM_WAIT:-30}" clscn solve --resume --time-limit inf --out "$2" "${@:3}" -- "$1"
code=$?

if ((code == 75)) && [[ -z $ended_by_slurm ]]; then
    # SLURM's warning of the time limit and a user's scancel send the same signal. The time left tells them apart.
    end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$job" --format %e) || end=0
    if [[ ! $end =~ ^[0-9]+$ ]] || ((end - $(date +%s) > ${CLSCN_REQUEUE_SECONDS:-900})); then
        echo "Stopped long before the time limit, so the job is not requeued. Submit it again to go on."
    elif ((restarts < ${CLSCN_MAX_RESTARTS:-20})); then
        echo "Requeueing, to resume from the checkpoint."
        trap - TERM
        scontrol requeue "$job"
    else
        echo "The limit of $restarts requeues is reached. Submit the job again to go on." >&2
    fi
fi
exit "$code"
