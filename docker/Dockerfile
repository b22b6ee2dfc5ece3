# docker build -f docker/Dockerfile --target cpu -t pesims:cpu .
# docker build -f docker/Dockerfile --target gpu -t pesims:gpu .
#
# Any Debian or Ubuntu base with Python 3.11 or later will do. The CUDA libraries come from pinned
# wheels, and the driver from the host, so the GPU target needs no CUDA base image.
ARG BASE_IMAGE=debian:12.12-slim

FROM ${BASE_IMAGE} AS python
USER root
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build-cpu
ENV PIP_NO_CACHE_DIR=1
COPY . /source
RUN python3 -m venv /opt/pesims \
    && /opt/pesims/bin/pip install --constraint /source/docker/constraints.txt '/source[all]'

FROM build-cpu AS build-gpu
# 12 runs on drivers from 525 on; 13 needs 580.
ARG CUDA=12
RUN /opt/pesims/bin/pip install --constraint /source/docker/constraints.txt "/source[cuda${CUDA}]"

FROM python AS runtime
RUN useradd --uid 10001 --no-create-home pesims && install -d -m 1777 /data /cache
# Compiled kernels go to a folder of the user's own in /cache. Mount a volume there, and they outlive the container.
ENV PESIMS_CACHE_ROOT=/cache
ENV PATH=/opt/pesims/bin:$PATH HOME=/nonexistent MPLCONFIGDIR=/tmp/matplotlib PYTHONUNBUFFERED=1
USER 10001
WORKDIR /data
ENTRYPOINT ["pesims"]
CMD ["--help"]

FROM runtime AS cpu
COPY --from=build-cpu /opt/pesims /opt/pesims

FROM runtime AS gpu
COPY --from=build-gpu /opt/pesims /opt/pesims
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
# The driver caches what it compiles, by default in a home folder, which this image's user lacks.
ENV CUDA_CACHE_PATH=/tmp/cuda-cache
