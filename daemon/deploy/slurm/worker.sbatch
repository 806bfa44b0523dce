#!/usr/bin/env bash
# One shard. Arguments: URL SHARDS JOB_ID [compact options]
#SBATCH --job-name=compactd-worker
#SBATCH --output=compactd-worker-%A_%a.log
#SBATCH --requeue
set -euo pipefail

exec "${BINARY:-compactd}" compact "$1" --shard "$SLURM_ARRAY_TASK_ID" --of "$2" --job-id "$3" "${@:4}"
