# The service and Prometheus:  docker compose up --build
#
# The ports are published on the host's loopback only, which is why --insecure will do. To open them
# to other machines, replace it by keys first: see docs/reference/security.md.
services:
  poletrack:
    build: .
    command: [run, /etc/poletrack/service.toml, --insecure]
    ports:
      - 127.0.0.1:7550-7552:7550-7552
    volumes:
      - ./configs/service.toml:/etc/poletrack/service.toml:ro
      - archive:/data
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 50s

  prometheus:
    image: prom/prometheus:v2.53.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./configs/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

volumes:
  archive:
  prometheus:
