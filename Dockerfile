FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0

SHELL ["/bin/bash", "-o", "pipefail", "-c"]

# Mesa's EGL lets PyVista render without a display or a GPU. Ubuntu drops superseded versions
# from its archive, so pinning them would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri tini \
    && rm -rf /var/lib/apt/lists/*

# The image's DOLFINx was compiled against its mpi4py and NumPy, so pip must keep both.
# It is found through PYTHONPATH, which therefore stays as it is.
COPY . /opt/scfe_dolfinx
RUN python3 -m pip list --format=freeze | grep -iE '^(mpi4py|numpy)==' > /tmp/keep.txt \
    && python3 -m pip install --no-cache-dir --constraint /tmp/keep.txt \
        "/opt/scfe_dolfinx[serve]" \
    && rm /tmp/keep.txt

# The caches for forms and fonts have to be writable under `docker run --user`.
ENV PYVISTA_OFF_SCREEN=true \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib

WORKDIR /data
# Process 1 ignores every signal that it has no handler for, so tini takes that place and
# passes signals on.
ENTRYPOINT ["tini", "--"]
CMD ["scfe", "doctor"]
