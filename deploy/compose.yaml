# The bundled street, as four services. From this folder:
#
#   gridbazaar deploy street --out site --broker tcp://broker:5555
#   mkdir out
#   OWNER=$(id -u):$(id -g) docker compose up --build
#
# No port is published, so only these services can reach the broker.
x-gridbazaar: &gridbazaar
  image: gridbazaar
  build: {context: .., dockerfile: deploy/Dockerfile}
  # Keys can be read by their owner alone.
  user: ${OWNER:?set OWNER to the user and group that own the site}
  restart: on-failure:5
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

services:
  broker:
    <<: *gridbazaar
    command: [broker, /site, --bind, "tcp://0.0.0.0:5555"]
    volumes: ["./site/broker:/site:ro"]
    ulimits: {nofile: 65536}
    healthcheck:
      test: [CMD, gridbazaar, status, /site]
      interval: 30s

  operator:
    <<: *gridbazaar
    command: [agent, /site, --out, /out/operator, --gather, "120"]
    volumes: ["./site/agents/operator:/site:ro", "./out:/out"]

  utility:
    <<: *gridbazaar
    command: [agent, /site, --out, /out/utility]
    volumes: ["./site/agents/utility:/site:ro", "./out:/out"]

  # For brevity it mounts every folder. Between real owners, mount only each one's own.
  street:
    <<: *gridbazaar
    entrypoint: [sh, -c]
    command:
      - exec gridbazaar agent /site/flat-* /site/*-home-* /site/shared-battery --out /out/street
    volumes: ["./site/agents:/site:ro", "./out:/out"]
