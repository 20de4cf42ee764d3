# Build from the project's root: docker build -f docker/Dockerfile -t felod .
FROM dolfinx/dolfinx:v0.11.0

ENV OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

COPY . /opt/felod
RUN bash /opt/felod/docker/install.sh \
    && useradd --create-home felod \
    && install -d -o felod /results

USER felod
# DOLFINx looks for its options in the working folder, and the base image's is closed to this user.
WORKDIR /results
# Compile the kernels and forms once, into this user's cache.
RUN python3 -m felod_dolfinx.command.warm_up

VOLUME /results
CMD ["felod", "demo", "--out", "/results"]
