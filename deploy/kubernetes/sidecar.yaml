# An application with mcring as its native sidecar, for Kubernetes 1.29 or later.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mcring
data:
  mcring.toml: |
    # The kubelet and Prometheus come to the pod's address.
    [admin]
    listen = "0.0.0.0:9211"

    [pools.main]
    listen = "127.0.0.1:11211"
    # The same in every proxy of this pool, and in no other pool. It lets a pod that starts with an
    # edited file join the pods that are running.
    fleet = "app"
    # The pod's search domains complete the name, so it works in any namespace.
    discovery = { srv = "_memcache._tcp.memcached" }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: app
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9211"
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: mcring
          image: registry.example/mcring:0.1.0
          # This makes it a sidecar: it is ready before the application starts, and it gets SIGTERM
          # only when the application has exited.
          restartPolicy: Always
          env:
            - name: MCRING_CONFIG
              value: /etc/mcring/mcring.toml
            - name: MCRING_LOG_FORMAT
              value: json
          ports:
            - name: mcring-admin
              containerPort: 9211
          startupProbe:
            httpGet: { path: /readyz, port: 9211 }
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /readyz, port: 9211 }
            periodSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: 9211 }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 32Mi }
            # The CPU limit sets the number of workers. docs/limits.md says how much memory to allow.
            limits: { cpu: "1", memory: 256Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            # With a subPath, edits of the ConfigMap would never arrive.
            - name: mcring
              mountPath: /etc/mcring
              readOnly: true
      containers:
        # Put your application here, and point its memcached client at 127.0.0.1:11211.
        - name: app
          image: busybox:1.37
          command:
            - sh
            - -c
            - |
              trap exit TERM
              while sleep 1; do printf 'ma visits N0 v\r\nquit\r\n' | nc 127.0.0.1 11211; done
          securityContext:
            runAsUser: 65532
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: mcring
          configMap: { name: mcring }
