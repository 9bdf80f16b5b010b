# docs/kubernetes.md, in mcring's manual, shows how to use these.

# "sidecar": each pod of your application has a proxy of its own, at 127.0.0.1.
# "node": a DaemonSet runs one proxy on each node, behind a Service.
mode: sidecar

# The name by which the proxies of this release know each other. No other pool on the same servers
# may have it. The default is NAMESPACE/NAME. A pool other than "main" gets "/POOL" added.
fleet: ""

# NAME begins the name of every object. By default it is made from the release's name.
fullnameOverride: ""

image:
  # There is no public image. Build the Dockerfile, push it, and name it here.
  repository: registry.example/mcring
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The proxy's file, with the keys that docs/configuration.md lists. The chart adds admin.listen, each
# pool's fleet, the listeners in `ports`, and the servers in `memcached`. Running proxies reload an
# edit; pods are replaced only for threads, buffer_budget, reuse_port, dns and the admin port.
config: {}
#  pools:
#    main:
#      timeout: 200ms
#      servers:                      # with memcached.enabled: false
#        - cache-1.example
#        - { address: cache-2.example, weight: 2 }

# The port of each pool that clients connect to.
ports:
  main: 11211
# Probes, metrics and the status page.
adminPort: 9211
# Where the admin port listens, and in node mode the pools too. On an IPv6 cluster, use "[::]".
bindAddress: 0.0.0.0

# The zones to spread the cache over, spelt as the nodes' label spells them. Each gets its own
# memcached servers and a copy of every key, and in node mode its own DaemonSet.
zones: []
zoneLabel: topology.kubernetes.io/zone
# The zone of every proxy of this release. If it is empty, a sidecar takes its zone from zoneLabel on
# its own pod, and so does a node's proxy outside `zones`.
zone: ""

log:
  format: json
  level: info

# More for the proxy's container and pod, such as the Secrets that hold passwords and certificates.
env: []
volumeMounts: []
volumes: []

resources:
  requests: { cpu: 100m, memory: 32Mi }
  # The CPU limit sets the number of workers. docs/limits.md says how much memory to allow.
  limits: { cpu: "1", memory: 256Mi }

securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
  seccompProfile: { type: RuntimeDefault }

# The timings of the probes. None depends on the servers, so an outage of the cache restarts nothing.
probes:
  startup: { periodSeconds: 1, failureThreshold: 30 }
  readiness: { periodSeconds: 5, timeoutSeconds: 3 }
  liveness: { periodSeconds: 10, timeoutSeconds: 5 }

# In sidecar mode, the chart runs these containers in a Deployment, with the proxy beside them. If your
# application has a chart or a manifest of its own, leave this empty and add the proxy there.
application:
  containers: []
  # null leaves the number to an autoscaler.
  replicas: 2
  podLabels: {}
  podAnnotations: {}
  # Any other fields of the pod's spec, such as serviceAccountName. Its volumes, initContainers and
  # imagePullSecrets are added to the chart's.
  podSpec: {}

node:
  # Also opens `ports` on each node's own address, to whoever can reach the node.
  hostPort: false
  # A pod on a node with no proxy has no cache, so tolerate every taint that your applications do.
  tolerations: []
  nodeSelector: {}
  priorityClassName: ""
  podAnnotations: {}
  # At least shutdown_grace, which is 10s in this mode, and 7 s more.
  terminationGracePeriodSeconds: 30

memcached:
  # With false, give the pool its servers or its discovery in `config`.
  enabled: true
  # The pool that they serve.
  pool: main
  # How many there are, in each zone if there are zones.
  servers: 3
  image: memcached:1.6-alpine
  # Each server's room for items, in MiB. Its container gets a quarter more, and at least 64 MiB more.
  memory: 256
  extraArgs: []
  # These are merged over the chart's own figures.
  resources: {}
  # RollingUpdate or OnDelete. The default is OnDelete if keys have several copies, since Kubernetes
  # would restart the next server before the last one had been refilled.
  updateStrategy: ""
  tolerations: []
  nodeSelector: {}
  priorityClassName: ""

# For the Prometheus Operator.
podMonitor:
  enabled: false
  # The alerts and the dashboard add up the pools of one name in one job. Give each release its own.
  job: mcring
  interval: 30s
  # Labels by which your Prometheus selects its monitors.
  labels: {}
