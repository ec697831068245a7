# docker build --target cpu -t gpu-epitome:cpu .
# docker build --target cuda -t gpu-epitome:cuda .    (run it with --gpus all; the host needs a CUDA 12 driver)
FROM python:3.12-slim-bookworm AS base
# The serial steps are compiled for the host's CPU at first use, on every back end.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home epitome \
    && install -d -o epitome /data /var/cache/gpu-epitome
ENV GPU_EPITOME_CACHE=/var/cache/gpu-epitome CUPY_CACHE_DIR=/var/cache/gpu-epitome/cupy
COPY pyproject.toml README.md LICENSE /src/
COPY kernels /src/kernels
COPY gpu_epitome /src/gpu_epitome
WORKDIR /data
ENTRYPOINT ["gpu-epitome"]
CMD ["--help"]

FROM base AS cuda
# CuPy's extra brings NVRTC and the runtime as wheels, so no CUDA base image is needed.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "/src[batch,textures,heic,cuda12]"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

FROM base AS cpu
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "/src[batch,textures,heic]"
USER 1000
