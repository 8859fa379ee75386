# An overlay across the machines of a Docker swarm. Every machine must be able to get the image.
#
#     openssl rand -hex 32 | docker secret create overlay-secret -
#     OVERLAY_IMAGE=your/hyperbolic-overlay docker stack deploy -c deploy/stack.yml overlay
version: "3.8"

services:
  peer:
    image: ${OVERLAY_IMAGE:-hyperbolic-overlay}
    # A task has a second address, for traffic to the outside. Its host name is the one on `peers`,
    # or one of each family if that network has both IPv4 and IPv6.
    entrypoint: [sh, -c, 'set -- $$(hostname -i) && exec overlay peer --advertise "$$1"']
    environment:
      OVERLAY_BOOTSTRAP: tasks.peer:7000
      OVERLAY_SECRET_FILE: /run/secrets/overlay-secret
      OVERLAY_LOG_JSON: "true"
      # No key is served without a majority of its replicas: see docs/how-to/deploy.md.
      OVERLAY_ON_PARTITION: wait
      OVERLAY_DRAIN: "5"
      OVERLAY_JOIN_TIMEOUT: "600"
    # Docker lists a task under tasks.peer only once it is healthy, so the first tasks must count
    # as healthy before they can join. Later ones must hold their keys before an update moves on.
    healthcheck:
      test: [CMD, bash, /src/deploy/healthcheck.sh, tasks.peer]
      interval: 5s
      start_period: 10m
    secrets:
      - source: overlay-secret
        uid: "10001"
        mode: 0400
    networks: [peers]
    volumes:
      - data:/data
      - {type: tmpfs, target: /tmp}
    read_only: true
    cap_drop: [ALL]
    # A peer exits once it has drained and handed over its keys. This allows for a full one.
    stop_grace_period: 1200s
    deploy:
      replicas: 5
      endpoint_mode: dnsrr
      placement:
        preferences:
          - spread: node.id
      update_config:
        parallelism: 1
        delay: 10s

networks:
  peers:
    driver: overlay
    attachable: true
    driver_opts:
      encrypted: ""

secrets:
  overlay-secret:
    external: true

volumes:
  data:
    name: "{{.Service.Name}}-{{.Task.Slot}}"
