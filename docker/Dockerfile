# Build from the root of the repository; docs/guides/installing.md has the details.
#
#   docker build -f docker/Dockerfile -t dolfinx_podsnap .
#   mkdir -p output
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/output:/app/output" dolfinx_podsnap

ARG BASE=debian:trixie-slim
FROM ${BASE}

# DOLFINx compiles forms at run time, against Python's headers. Gmsh loads the libraries.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        gcc libc6-dev python3.13-dev python3.13-venv \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && python3.13 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

# Wheels left in docker/wheels replace the package index. Being mounted, they enter no layer.
# With --no-deps, pip check fails the build if anything needed is not pinned.
RUN --mount=type=bind,source=docker,target=/mnt/docker \
    if [ -d /mnt/docker/wheels ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt/docker/wheels; fi \
    && pip install --no-cache-dir --no-deps --only-binary :all: -r /mnt/docker/requirements.txt \
    && pip check

WORKDIR /app
COPY LICENSE README.md pyproject.toml ./
COPY demos demos
COPY dolfinx_podsnap dolfinx_podsnap
RUN pip install --no-cache-dir --no-index --no-build-isolation ".[wheels,plot,gmsh]" \
    && rm -rf build dolfinx_podsnap dolfinx_podsnap.egg-info \
    && chmod -R a+rX /app \
    && useradd --uid 1000 --home-dir /tmp podsnap \
    && install -d -m 1777 output

# The caches of forms and fonts go under HOME, which whoever --user names must be able to write.
ENV HOME=/tmp PYTHONUNBUFFERED=1
USER podsnap
CMD ["python", "demos/paper_tables.py"]
