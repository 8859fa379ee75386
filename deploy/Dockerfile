# docker build -f deploy/Dockerfile -t hyperbolic-overlay .
#
# Without a registry, add: --build-arg BASE_IMAGE=$(deploy/build-base-image.sh)
ARG BASE_IMAGE=python:3.13-slim
FROM ${BASE_IMAGE}

ENV PATH=/opt/overlay/bin:$PATH \
    OVERLAY_LISTEN=[::]:7000 \
    OVERLAY_VIA=127.0.0.1:7000 \
    OVERLAY_DATA_DIR=/data
EXPOSE 7000
# In bash, since starting Python every few seconds in each of fifty containers would busy a core.
# The start period ends at the first success; until then the peer may be fetching its keys.
HEALTHCHECK --interval=5s --timeout=5s --start-period=10m CMD ["bash", "/src/deploy/healthcheck.sh"]
ENTRYPOINT ["overlay"]
CMD ["peer"]

# Dependencies first, so that a change to the source does not install them again.
# A new volume takes its owner and mode from the folder that it is mounted on.
COPY pyproject.toml /src/
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin overlay \
 && install -d -o overlay -g overlay -m 0700 /data /peers /run/overlay \
 && python3 -m venv /opt/overlay \
 && python3 -c 'import tomllib; print(*tomllib.load(open("/src/pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > /src/requirements.txt \
 && /opt/overlay/bin/pip install --no-cache-dir -r /src/requirements.txt
VOLUME /data

COPY . /src
RUN /opt/overlay/bin/pip install --no-cache-dir --no-deps /src && chmod -R a+rX /src
USER 10001:10001
