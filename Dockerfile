# CPU:  docker build -t bdscan .
# CUDA: docker build -t bdscan --build-arg EXTRAS=cuda .    (run it with --gpus all)
# The cuda extra brings NVIDIA's libraries as wheels, so both share one base image.
FROM python:3.11-slim
ARG EXTRAS=""
COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY scanner /src/scanner
COPY converters /src/converters
RUN python -m venv /opt/bdscan && /opt/bdscan/bin/pip install --quiet --no-cache-dir --constraint /src/constraints.txt "/src${EXTRAS:+[$EXTRAS]}"
# Frameworks write under the home and ask for a user name, whichever --user runs them.
ENV HOME=/tmp USER=bdscan BDSCAN_CACHE_DIR=/tmp/bdscan NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 65534
WORKDIR /data
ENTRYPOINT ["/opt/bdscan/bin/bdscan"]
