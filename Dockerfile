FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/poletrack && /opt/poletrack/bin/pip install --no-cache-dir '/source[kafka,mqtt,notify]'

FROM python:3.12-slim
COPY --from=build /opt/poletrack /opt/poletrack
ENV PATH=/opt/poletrack/bin:$PATH NUMBA_CACHE_DIR=/var/cache/poletrack
RUN useradd --system --uid 10001 --create-home poletrack \
    && install -d -o poletrack /data /var/cache/poletrack
USER 10001
WORKDIR /data
VOLUME /data

# The kernels suit the processor that builds the image. On another kind they are compiled again.
RUN python -m poletrack._precompile

EXPOSE 7550 7551 7552
HEALTHCHECK --start-period=3m \
    CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:7552/health')"]

# These addresses reach beyond the container, so they need --key and --clients, or --insecure.
ENV POLETRACK_INGEST=tcp://0.0.0.0:7550 POLETRACK_PUBLISH=tcp://0.0.0.0:7551 \
    POLETRACK_METRICS=0.0.0.0:7552
ENTRYPOINT ["poletrack"]
CMD ["run"]
