# One image for the driver, the workers and the MLflow server. From the project's root:
#   docker build -f cluster/Dockerfile -t accum .
# PyTorch's wheels bring CUDA with them; the host needs NVIDIA's container toolkit. For CUDA 13
# it also needs driver 580 or later, and a Turing GPU (sm_75) or a later one.
FROM python:3.11-slim
# KubeRay's probes use wget; the autoscaler uses rsync and ssh, and `ray exec --tmux` tmux.
RUN apt-get update \
    && apt-get install -y --no-install-recommends openssh-client rsync tmux wget \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /src/
COPY accum /src/accum
COPY sweeps /src/sweeps
RUN pip install --no-cache-dir "/src[cluster,postgres]" boto3 \
    && useradd --create-home --uid 1000 accum \
    && install -d -o accum /work /home/accum/.ray
# The autoscaler mounts Ray's token under the image's HOME, or under /root if the image sets none.
ENV HOME=/home/accum
# Or PyTorch sends some CUDA operators to Triton, which needs a C compiler that this image lacks.
ENV TORCH_DISABLE_NATIVE_JIT=1
ENV RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
USER accum
WORKDIR /work
CMD ["accum", "sweep", "demo"]
