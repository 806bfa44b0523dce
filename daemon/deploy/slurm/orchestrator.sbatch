#!/usr/bin/env bash
# The one publish. Arguments: URL SHARDS JOB_ID [compact options]
#SBATCH --job-name=compactd-orchestrator
#SBATCH --output=compactd-orchestrator-%j.log
#SBATCH --requeue
set -euo pipefail

exec "${BINARY:-compactd}" compact "$1" --orchestrate --of "$2" --job-id "$3" "${@:4}"
