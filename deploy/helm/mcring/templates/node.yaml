{{- if eq .Values.mode "node" }}
{{- $fullname := include "mcring.fullname" . -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "mcring.metadata" (list . $fullname) | nindent 2 }}
spec:
  # Each client reaches the proxy on its own node, and no other.
  internalTrafficPolicy: Local
  selector:
    {{- include "mcring.podLabels" . | nindent 4 }}
  ports:
    {{- range .Values.ports }}{{ if . }}
    - name: memcache-{{ int . }}
      port: {{ int . }}
    {{- end }}{{ end }}

{{- /*
A pod cannot read its node's labels, so each zone has a DaemonSet that tells its proxies where they
are. The last one is for all other nodes.
*/}}
{{- range $zone := append .Values.zones "" }}
{{- $name := include "mcring.name" (list $fullname $zone) }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "mcring.metadata" (list $ $name) | nindent 2 }}
spec:
  selector:
    matchLabels:
      mcring-daemonset: {{ $name | quote }}
  updateStrategy:
    type: RollingUpdate
    {{- if $.Values.node.hostPort }}
    # Two pods cannot have one host port, so the old proxy stops first.
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
    {{- else }}
    # The new proxy is ready before the old one stops, so the node always has one.
    rollingUpdate: { maxSurge: 10%, maxUnavailable: 0 }
    {{- end }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: {{ $.Chart.Name }}
        app.kubernetes.io/instance: {{ $.Release.Name | quote }}
        mcring-daemonset: {{ $name | quote }}
        {{- include "mcring.podLabels" $ | nindent 8 }}
      annotations:
        {{- include "mcring.podAnnotations" $ | nindent 8 }}
        {{- with $.Values.node.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      {{- range $key, $value := omit $.Values.node "hostPort" "podAnnotations" | merge (pick $.Values "imagePullSecrets") }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if $.Values.zones }}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                  - key: {{ $.Values.zoneLabel }}
                    operator: {{ empty $zone | ternary "NotIn" "In" }}
                    values: {{ empty $zone | ternary $.Values.zones (list $zone) | toJson }}
      {{- end }}
      containers:
        {{- include "mcring.container" (list $ ($zone | default $.Values.zone)) | nindent 8 }}
      volumes:
        {{- include "mcring.volumes" $ | nindent 8 }}
{{- end }}
{{- end }}
