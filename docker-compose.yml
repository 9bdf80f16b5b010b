# Three memcached servers, the proxy, and an application that has the proxy as its sidecar.
# Start it with `docker compose up --build`; docs/deployment.md has things to try.

x-locked-down: &locked-down
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-memcached: &memcached
  <<: *locked-down
  image: ${MEMCACHED_IMAGE:-memcached:1.6-alpine}
  command: [memcached, --memory-limit=64]

services:
  cache-1: *memcached
  cache-2: *memcached
  cache-3: *memcached
  # For trying a live resize. It starts only when named: `docker compose up -d cache-4`.
  cache-4:
    <<: *memcached
    profiles: [spare]

  mcring:
    <<: *locked-down
    image: mcring
    build:
      context: .
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-slim-bookworm}
        CARGO_PROFILE: ${CARGO_PROFILE:-release}
    environment:
      MCRING_CONFIG: /etc/mcring/mcring.toml
    # The folder, because a mount of the file would keep the old one when an editor saves by rename.
    volumes:
      - ./deploy/compose/config:/etc/mcring:ro
    ports:
      - 127.0.0.1:${PROXY_PORT:-11211}:11211
      - 127.0.0.1:${ADMIN_PORT:-9211}:9211
    depends_on: [cache-1, cache-2, cache-3]

  app:
    <<: *locked-down
    image: ${PYTHON_IMAGE:-python:3.13-alpine}
    user: "65532"
    command: [python3, /app.py]
    volumes:
      - ./deploy/compose/app.py:/app.py:ro
    # As in a Kubernetes pod, the proxy is at this container's 127.0.0.1.
    network_mode: service:mcring
    depends_on:
      mcring:
        condition: service_healthy
