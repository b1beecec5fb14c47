# From the repository's root: docker build -f deploy/Dockerfile -t custody-gateway:0.1.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY gateway gateway
COPY providers providers
RUN python -m venv /opt/custody-gateway \
 && /opt/custody-gateway/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 gateway \
 && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /data --shell /usr/sbin/nologin gateway \
 && install -d -o 10001 -g 10001 -m 0700 /data
COPY --from=build /opt/custody-gateway /opt/custody-gateway
ENV PATH=/opt/custody-gateway/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    GATEWAY_HOST=0.0.0.0 \
    GATEWAY_DATA_DIR=/data
# A number, so that Kubernetes can check runAsNonRoot.
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
  CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ.get('GATEWAY_PORT') or 8080)); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["custody-gateway"]
CMD ["serve"]
