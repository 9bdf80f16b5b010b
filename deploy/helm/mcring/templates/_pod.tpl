{{/*
The parts of a pod that has a proxy. Another chart, which has this one as a dependency, includes the
first four with .Subcharts.mcring as their argument.
*/}}

{{/* An item of initContainers. It is ready before the application starts, and stops after it. */}}
{{- define "mcring.sidecar" -}}
{{- if ne .Values.mode "sidecar" }}{{ fail "mcring.sidecar is included, so mode must be sidecar" }}{{ end -}}
{{ include "mcring.container" (list . .Values.zone) }}
  restartPolicy: Always
{{- end }}

{{/* Items of volumes. */}}
{{- define "mcring.volumes" -}}
- name: {{ .Chart.Name }}-config
  configMap:
    name: {{ include "mcring.fullname" . | quote }}
{{- with .Values.volumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* The PodMonitor and the Service find the proxies by this. */}}
{{- define "mcring.podLabels" -}}
mcring-proxy: {{ include "mcring.fullname" . | quote }}
{{- end }}

{{/* This changes, and so replaces the pods, only with the settings that a reload cannot apply. */}}
{{- define "mcring.podAnnotations" -}}
{{- $settings := include "mcring.settings" . | fromJson -}}
{{- $fixed := list (pick $settings "threads" "buffer_budget" "reuse_port" "dns") $settings.admin.listen -}}
checksum/{{ .Chart.Name }}: {{ $fixed | toJson | sha256sum | trunc 16 | quote }}
{{- end }}

{{/* Takes (list $ ZONE). With an empty zone, the proxy takes the one in its pod's label, if any. */}}
{{- define "mcring.container" -}}
{{- $zone := last . -}}
{{- with first . -}}
- name: {{ .Chart.Name }}
  image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  env:
    - name: MCRING_CONFIG
      value: /etc/mcring/mcring.toml
    - name: MCRING_LOG_FORMAT
      value: {{ .Values.log.format }}
    - name: MCRING_LOG_LEVEL
      value: {{ .Values.log.level }}
    - name: MCRING_ZONE
      {{- if $zone }}
      value: {{ $zone | quote }}
      {{- else }}
      valueFrom:
        fieldRef:
          fieldPath: metadata.labels['{{ .Values.zoneLabel }}']
      {{- end }}
    {{- with .Values.env }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  ports:
    - name: mcring-admin
      containerPort: {{ int .Values.adminPort }}
    {{- if eq .Values.mode "node" }}
    {{- $hostPort := .Values.node.hostPort }}
    {{- range .Values.ports }}{{ if . }}
    - name: memcache-{{ int . }}
      containerPort: {{ int . }}
      {{- if $hostPort }}
      hostPort: {{ int . }}
      {{- end }}
    {{- end }}{{ end }}
    {{- end }}
  {{- $values := .Values }}
  {{- range $probe, $path := dict "startup" "/readyz" "readiness" "/readyz" "liveness" "/healthz" }}
  {{ $probe }}Probe:
    httpGet: { path: {{ $path }}, port: {{ int $values.adminPort }} }
    {{- with get $values.probes $probe }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- end }}
  resources:
    {{- toYaml .Values.resources | nindent 4 }}
  securityContext:
    {{- toYaml .Values.securityContext | nindent 4 }}
  volumeMounts:
    {{- /* With a subPath, edits of the ConfigMap would never arrive. */}}
    - name: {{ .Chart.Name }}-config
      mountPath: /etc/mcring
      readOnly: true
    {{- with .Values.volumeMounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
{{- end }}
