# What the test changes in docker-compose.yml.

# The test looks into each server, through a port of Docker's choice.
x-reachable: &reachable
  ports: ["127.0.0.1::11211"]

services:
  cache-1: *reachable
  cache-2: *reachable
  cache-3: *reachable
  cache-4: *reachable
  mcring:
    image: mcring-test
    # Docker passes the name of a stopped container on to this, so no query leaves the machine.
    dns: [127.0.0.1]
    volumes: ["${CONFIG_FOLDER}:/etc/mcring:ro"]
