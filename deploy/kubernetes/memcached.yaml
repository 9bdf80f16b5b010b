# Three servers behind a headless service. Scale the StatefulSet, and every proxy follows.
apiVersion: v1
kind: Service
metadata:
  name: memcached
spec:
  clusterIP: None
  # A pod that is not ready stays listed: that is an outage for the proxy to bridge, not a resize.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: memcached
  ports:
    # The SRV record is named after the port: _memcache._tcp.memcached
    - name: memcache
      port: 11211
---
# A StatefulSet's pods keep their names when they are replaced, and so they keep their keys.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached
spec:
  serviceName: memcached
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: memcached
  template:
    metadata:
      labels:
        app.kubernetes.io/name: memcached
    spec:
      automountServiceAccountToken: false
      containers:
        - name: memcached
          image: memcached:1.6-alpine
          args: [memcached, --memory-limit=256]
          ports:
            - name: memcache
              containerPort: 11211
          readinessProbe:
            tcpSocket: { port: memcache }
          resources:
            requests: { cpu: 100m, memory: 320Mi }
            limits: { memory: 320Mi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 11211
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
