# The values of mcring's chart go under its name.
mcring:
  image:
    repository: registry.example/mcring
  memcached:
    servers: 3
