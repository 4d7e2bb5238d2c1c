#!/usr/bin/env bash
# A sweep on a Ray cluster that lives as long as one Slurm job. With accum's environment active:
#   sbatch cluster/slurm.sh paper-clipping runs/clipping
# A requeued or resubmitted job resumes the sweep. PyTorch's CUDA 13 wheels need NVIDIA's driver
# 580 or later, and a Turing GPU (sm_75) or a later one.
#SBATCH --job-name=accum
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --gpus-per-node=4
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@60
set -euo pipefail
config=${1:?give a config or a preset}
out=${2:?give a sweep folder}

# Other users share these nodes, so the cluster gets a token that only this job knows.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
# Another job may share a node, so no port is one of Ray's fixed ones. 0 takes any that is free.
port=$((20000 + 2 * (SLURM_JOB_ID % 6000)))
address=$(hostname):$port
# From Slurm 22.05 to 23.11, srun does not inherit the CPUs, and all trials would share one.
step=(srun --overlap --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK")
node=(--block --disable-usage-stats --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="${SLURM_GPUS_ON_NODE:-0}"
    --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0)

"${step[@]}" --nodelist="${nodes[0]}" ray start --head --port="$port" --include-dashboard=false \
    --ray-client-server-port=$((port + 1)) --temp-dir="/tmp/ray-$SLURM_JOB_ID" "${node[@]}" &
for _ in {1..60}; do
    ray health-check --address "$address" 2>/dev/null && break
    sleep 2
done
for name in "${nodes[@]:1}"; do
    "${step[@]}" --nodelist="$name" ray start --address="$address" "${node[@]}" &
done

# `exec`, so that Slurm's SIGTERM reaches the driver. Slurm ends the Ray steps with the job.
exec accum sweep "$config" --out "$out" --address "$address" --set resources.gpus=1 --set resources.patience=600
