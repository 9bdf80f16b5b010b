# What the test changes in docker-compose.yml.

# scripts/remove-test-images removes whatever has this label.
x-labelled: &labelled
  labels: ["mcring-test=${TEST_ID}"]

# The test looks into each server, through a port of Docker's choice.
x-reachable: &reachable
  <<: *labelled
  ports: ["127.0.0.1::11211"]

services:
  cache-1: *reachable
  cache-2: *reachable
  cache-3: *reachable
  cache-4: *reachable
  app: *labelled
  mcring:
    image: mcring-test:${TEST_ID}
    build:
      <<: *labelled
      args:
        TEST_ID: ${TEST_ID}
    # Docker passes the name of a stopped container on to this, so no query leaves the machine.
    dns: [127.0.0.1]
    volumes: ["${CONFIG_FOLDER}:/etc/mcring:ro"]

networks:
  default: *labelled
