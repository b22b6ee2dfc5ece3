# Reconstructs whatever arrives in a folder, on one GPU:
#   INCOMING=/srv/incoming RESULTS=/srv/results RUN_AS=$(id -u):$(id -g) docker compose -f docker/compose.yaml up -d
services:
  pesims:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: gpu
    image: pesims:gpu
    command: [batch, --job, /job.toml, --watch, --backend, cuda]
    user: ${RUN_AS:?set RUN_AS to the user and group that own the results}
    read_only: true
    tmpfs: [/tmp]
    network_mode: none
    init: true
    restart: unless-stopped
    stop_grace_period: 1m
    volumes:
      - ${INCOMING:?set INCOMING to the watched folder}:/data/incoming:ro
      - ${RESULTS:?set RESULTS to the output folder}:/data/results
      - ./job.toml:/job.toml:ro
      - cache:/cache
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
volumes:
  cache:
