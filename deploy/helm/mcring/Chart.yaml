apiVersion: v2
name: mcring
description: A sharding memcached proxy, as a sidecar or on each node, with optional memcached servers
type: application
version: 0.1.0
appVersion: "0.1.0"
# Native sidecars are on by default from this release.
kubeVersion: ">=1.29.0-0"
keywords: [memcached, proxy, cache, sidecar]
