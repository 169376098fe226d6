# Runs three nodes on one machine. Each node answers for a directory of its image. To query your own
# files, mount them read-only and change --root.
#
#   docker compose -f deploy/container/compose.yaml up --build --detach --wait
#   docker compose -f deploy/container/compose.yaml exec alpha glance web
#
# The link that `glance web` prints has the container's host name. Replace that with 127.0.0.1.
name: glance

x-node: &node
  image: glance
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# A joining node reads the invite token from a file into its environment, so that the token never
# appears in a process list.
x-joiner: &joiner
  <<: *node
  depends_on:
    invite: { condition: service_completed_successfully }
  entrypoint: [sh, -c, 'GLANCE_JOIN=$$(cat /invite/token) exec glanced --system "$$@"', glanced]

services:
  alpha:
    <<: *node
    build: { context: ../.., dockerfile: deploy/container/Containerfile }
    hostname: alpha
    command: [--root=/usr/bin, --weight=1, "--advertise=alpha:7464", "--http=0.0.0.0:7465", "--s3=0.0.0.0:7466"]
    ports: ["127.0.0.1:7465:7465", "127.0.0.1:7466:7466"]
    volumes: ["alpha:/var/lib/glance"]

  invite:
    <<: *node
    restart: "no"
    healthcheck: { disable: true }
    depends_on:
      alpha: { condition: service_healthy }
    entrypoint: [sh, -c, "umask 077 && glance invite --uses 2 --valid 10m > /invite/token"]
    volumes: ["alpha:/var/lib/glance", "invite:/invite"]

  beta:
    <<: *joiner
    hostname: beta
    command: [--root=/usr/lib, --weight=1, "--advertise=beta:7464"]
    volumes: ["beta:/var/lib/glance", "invite:/invite:ro"]

  gamma:
    <<: *joiner
    hostname: gamma
    command: [--root=/usr/share, --weight=1, "--advertise=gamma:7464"]
    volumes: ["gamma:/var/lib/glance", "invite:/invite:ro"]

volumes: { alpha: {}, beta: {}, gamma: {}, invite: {} }
