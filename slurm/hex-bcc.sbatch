#!/usr/bin/env bash
# A large 3D HEX -> BCC transition that requeues itself until it is done.
#
#   sbatch [--partition=... --account=...] slurm/hex-bcc.sbatch [CASE] [options of `npss run`]
#
# Submit it with your modules loaded and `npss` on the PATH. Size it first with `npss run --dry-run`.
# If srun needs to be told of your MPI, export SLURM_MPI_TYPE=pmix, or as your site says.
#SBATCH --job-name=npss
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@180
set -uo pipefail

if (($# == 0)); then
    set -- hex-bcc --set 'domain.L=40*sqrt(2)' --set domain.N=448 --out runs/hex-bcc-448
fi
most_restarts=${NPSS_MOST_RESTARTS:-50}

# In a job array, one task's SLURM_JOB_ID is also that of the whole array.
job=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID; fi

# The run stops at the first of its wall time and the signal, which covers a shortened limit too.
left=$(squeue --noheader --jobs "$job" --format %L)
walltime=()
if [[ $left == *:* ]]; then
    seconds=$(awk -F '[-:]' '{ print $NF + 60 * $(NF-1) + 3600 * (NF > 2 ? $(NF-2) : 0) + 86400 * (NF > 3 ? $1 : 0) }' <<<"$left")
    walltime=(--walltime $((seconds > 600 ? seconds - 60 : seconds * 3 / 4)))
fi

# A requeued job gets the same arguments, and must not start over a second time.
arguments=()
for argument in "$@"; do
    [[ $argument == --fresh && ${SLURM_RESTART_COUNT:-0} -gt 0 ]] || arguments+=("$argument")
done

# The first rank to exit gets the slower ones killed, and srun then returns 143. So the run's own
# status is taken from a file.
status_file=$PWD/.npss-status-$SLURM_JOB_ID
rm -f "$status_file"
srun --kill-on-bad-exit --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    npss run --status-file "$status_file" "${walltime[@]}" "${arguments[@]}"
status=$?
if [[ -s $status_file ]]; then status=$(<"$status_file"); fi
rm -f "$status_file"

# 138 is a signal that came before the program could catch it.
if ((status == 75 || status == 138)) && ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    echo "Requeueing job $job"
    scontrol requeue "$job"
fi
exit $status
