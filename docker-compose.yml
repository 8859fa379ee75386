# The container testbed: one overlay, a container a peer.
#
#     docker compose up --detach --scale peer=30
#     docker compose exec seed overlay swarm check --expect 31 --patience 5m
#     docker compose exec seed overlay lookup hello
#     docker compose exec dashboard cat /run/overlay/dashboard-token    # for http://127.0.0.1:7080
#     docker compose down              # keeps the values; --volumes deletes them
#
# docs/how-to/deploy.md has the rest.

x-peer: &peer
  image: ${OVERLAY_IMAGE:-hyperbolic-overlay}
  pull_policy: never  # the seed builds it
  # Gives each peer a data directory of its own in /peers.
  entrypoint: [python3, /src/deploy/compose_entrypoint.py, /peers, replica]
  command: [peer]
  environment:
    # Every peer answers to this name, so a newcomer needs no particular one to be up.
    OVERLAY_BOOTSTRAP: peers:7000
    OVERLAY_NETWORK: testbed
    # The first peer to start makes the secret, in a volume that only these containers mount.
    OVERLAY_SECRET_FILE: /run/overlay/secret
    OVERLAY_CREATE_SECRET: "true"
    # Files are named relative to the folder OVERLAY_FILES. Empty means none, or the default.
    OVERLAY_TOPOLOGY: ${OVERLAY_TOPOLOGY:-}
    OVERLAY_FORWARDING: ${OVERLAY_FORWARDING:-}
    OVERLAY_PARAM: ${OVERLAY_PARAM:-}
    OVERLAY_APP: ${OVERLAY_APP:-}
    OVERLAY_LATENCY_MATRIX: ${OVERLAY_LATENCY_MATRIX:-}
    OVERLAY_DELAY: ${OVERLAY_DELAY:-}
    OVERLAY_JITTER: ${OVERLAY_JITTER:-}
    OVERLAY_LOSS: ${OVERLAY_LOSS:-}
    OVERLAY_BANDWIDTH: ${OVERLAY_BANDWIDTH:-}
    OVERLAY_PEER_BANDWIDTH: ${OVERLAY_PEER_BANDWIDTH:-}
    OVERLAY_SHAPEABLE: "true"
  working_dir: /files
  networks:
    default:
      aliases: [peers]
  volumes:
    - secret:/run/overlay
    - ${OVERLAY_FILES:-./examples}:/files:ro
    - data:/peers
    # Or the image would get an anonymous volume here. Compose 1 mounts the one that a replaced
    # container had instead, and the entrypoint copies its values.
    - data:/data
  # A peer exits once it has handed over its keys. This allows for a full one.
  stop_grace_period: 1200s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # An ordinary peer, but for starting first and having a known port on this machine.
  seed:
    <<: *peer
    entrypoint: [python3, /src/deploy/compose_entrypoint.py, /peers, seed]
    build:
      context: .
      dockerfile: deploy/Dockerfile
      network: ${OVERLAY_BUILD_NETWORK:-default}
      args:
        BASE_IMAGE: ${OVERLAY_BASE_IMAGE:-python:3.13-slim}
    ports:
      - 127.0.0.1:${OVERLAY_SEED_PORT-7000}:7000

  peer:
    <<: *peer
    depends_on:
      seed:
        condition: service_healthy
    deploy:
      replicas: 9

  dashboard:
    <<: *peer
    entrypoint: [overlay]
    working_dir: /
    command: [dashboard]
    environment:
      OVERLAY_LISTEN: "[::]:7080"
      OVERLAY_VIA: peers:7000
      OVERLAY_NETWORK: testbed
      OVERLAY_SECRET_FILE: /run/overlay/secret
      OVERLAY_TOKEN_FILE: /run/overlay/dashboard-token
    volumes:
      - secret:/run/overlay
    tmpfs: [/tmp, /data]
    networks: [default]  # without the peers' alias
    depends_on:
      seed:
        condition: service_healthy
    ports:
      - 127.0.0.1:${OVERLAY_DASHBOARD_PORT-7080}:7080

volumes:
  data:
  secret:
