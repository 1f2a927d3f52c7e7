# From the top of the repository: docker build -f deploy/Dockerfile -t tagbridge .
FROM python:3.11-slim-bookworm AS base

FROM base AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY gateway gateway
# The rule wants a version, which a local folder cannot be given.
# hadolint ignore=DL3013
RUN python -m venv --without-pip /opt/tagbridge \
    && pip --python /opt/tagbridge/bin/python install --no-cache-dir ".[web,sparkplug]"

FROM base
RUN useradd --uid 10001 --user-group --groups dialout --no-create-home tagbridge \
    && install -d -o 10001 -g 10001 -m 700 /var/lib/tagbridge
COPY --from=build /opt/tagbridge /opt/tagbridge
ENV PATH=/opt/tagbridge/bin:$PATH \
    STATE_DIRECTORY=/var/lib/tagbridge \
    TAGBRIDGE_HEARTBEAT_FILE=/dev/shm/tagbridge-heartbeat \
    TAGBRIDGE_CONTROL_SOCKET=/dev/shm/tagbridge-control
USER 10001
WORKDIR /etc/tagbridge
VOLUME /var/lib/tagbridge

# The gateway touches the file while every bus makes progress, whatever the configuration holds.
HEALTHCHECK --interval=30s --timeout=5s --start-period=60s --retries=2 \
    CMD ["sh", "-c", "test -n \"$(find \"$TAGBRIDGE_HEARTBEAT_FILE\" -mmin -1)\""]
ENTRYPOINT ["tagbridge"]
CMD ["run", "/etc/tagbridge/gateway.yaml"]
