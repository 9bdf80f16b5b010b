alpha:
  listen: 127.0.0.1:22121
  hash: murmur
  hash_tag: "{}"
  distribution: ketama
  timeout: 400
  backlog: 1024
  client_connections: 100
  server_connections: 2
  preconnect: true
  tcpkeepalive: true
  auto_eject_hosts: true
  server_retry_timeout: 30000
  server_failure_limit: 4
  servers:
   - cache-1.example:11211:1
   - cache-2.example:11212:3 big
   - ::1:11213:2
beta:
  listen: /run/beta.sock 0660
  distribution: modula
  auto_eject_hosts: false
  reuseport: true
  servers:
   - /run/memcached.sock:1
   - cache-3.example:11211:2
plain:
  listen: 127.0.0.1:22122
  servers: ["cache-4.example:11211:1", "cache-5.example:11211:1"]
redis:
  listen: 127.0.0.1:22123
  redis: true
  redis_auth: example
  redis_db: 1
  servers: ["redis.example:6379:1"]
random:
  listen: 127.0.0.1:22124
  distribution: random
  servers: ["cache-6.example:11211:1"]
