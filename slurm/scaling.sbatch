#!/usr/bin/env bash
# A strong-scaling study on 1, 2, 4, ... up to all of the allocation's tasks.
#
#   sbatch [--partition=... --ntasks=...] slurm/scaling.sbatch [options of scripts/scaling]
#
# Submit it from the checkout, after scripts/setup and with your modules loaded. On a grid too large
# for one task, give the counts: --ranks 64,128,256. The table and its plot go to runs/scaling.
#SBATCH --job-name=npss-scaling
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --exclusive
set -euo pipefail

counts=
for ((ranks = 1; ranks < SLURM_NTASKS; ranks *= 2)); do counts+=$ranks,; done

exec "${SLURM_SUBMIT_DIR:-.}/scripts/scaling" --ranks "$counts$SLURM_NTASKS" \
    --launcher "srun --kill-on-bad-exit --cpus-per-task=${SLURM_CPUS_PER_TASK:-1} --distribution=block --ntasks" "$@"
