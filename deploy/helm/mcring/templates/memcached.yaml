{{- with .Values.memcached }}{{ if .enabled }}
{{- $memcached := . }}
{{- $all := include "mcring.memcachedName" (list $ "") }}
{{- $pool := get (include "mcring.settings" $ | fromJson).pools .pool }}
{{- $hasCopies := ne (toString ($pool.replicas | default 1)) "1" }}
{{- $memory := printf "%dMi" (add .memory (max 64 (div .memory 4))) }}
{{- $resources := dict "requests" (dict "cpu" "100m" "memory" $memory) "limits" (dict "memory" $memory) -}}
# Draining nodes takes one server at a time, whichever zone it is in.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "mcring.metadata" (list $ $all) | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      mcring-memcached: {{ $all | quote }}

{{- range $zone := $.Values.zones | default (list "") }}
{{- $name := include "mcring.memcachedName" (list $ $zone) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcring.metadata" (list $ $name) | nindent 2 }}
spec:
  clusterIP: None
  # A pod that is not ready stays listed: that is an outage for the proxy to bridge, not a resize.
  publishNotReadyAddresses: true
  selector:
    mcring-statefulset: {{ $name | quote }}
  ports:
    # The SRV record is named after the port.
    - name: memcache
      port: 11211
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "mcring.metadata" (list $ $name) | nindent 2 }}
spec:
  serviceName: {{ $name | quote }}
  replicas: {{ int $memcached.servers }}
  podManagementPolicy: Parallel
  updateStrategy:
    type: {{ $memcached.updateStrategy | default (ternary "OnDelete" "RollingUpdate" $hasCopies) }}
  selector:
    matchLabels:
      mcring-statefulset: {{ $name | quote }}
  template:
    # No label here holds a version, or each new chart would restart the servers and empty the cache.
    metadata:
      labels:
        app.kubernetes.io/name: memcached
        app.kubernetes.io/instance: {{ $.Release.Name | quote }}
        mcring-memcached: {{ $all | quote }}
        mcring-statefulset: {{ $name | quote }}
    spec:
      automountServiceAccountToken: false
      {{- $nodes := merge (empty $zone | ternary dict (dict $.Values.zoneLabel $zone)) $memcached.nodeSelector }}
      {{- range $key, $value := merge (dict "nodeSelector" $nodes) (pick $memcached "tolerations" "priorityClassName") (pick $.Values "imagePullSecrets") }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              mcring-statefulset: {{ $name | quote }}
      containers:
        - name: memcached
          image: {{ $memcached.image | quote }}
          args: {{ concat (list "memcached" (printf "--memory-limit=%d" (int $memcached.memory))) $memcached.extraArgs | toJson }}
          ports:
            - name: memcache
              containerPort: 11211
          readinessProbe:
            tcpSocket: { port: memcache }
          resources:
            {{- mergeOverwrite $resources $memcached.resources | toYaml | nindent 12 }}
          securityContext:
            runAsNonRoot: true
            runAsUser: 11211
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
{{- end }}
{{- end }}{{ end }}
