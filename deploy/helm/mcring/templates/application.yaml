{{- with .Values.application }}{{ if .containers }}
{{- if ne $.Values.mode "sidecar" }}{{ fail "application.containers is set, so mode must be sidecar" }}{{ end }}
{{- $name := include "mcring.fullname" $ -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mcring.metadata" (list $ $name) | nindent 2 }}
spec:
  {{- if not (kindIs "invalid" .replicas) }}
  replicas: {{ int .replicas }}
  {{- end }}
  selector:
    matchLabels:
      mcring-application: {{ $name | quote }}
  template:
    metadata:
      labels:
        mcring-application: {{ $name | quote }}
        {{- include "mcring.podLabels" $ | nindent 8 }}
        {{- with .podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        {{- include "mcring.podAnnotations" $ | nindent 8 }}
        {{- with .podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- with omit .podSpec "initContainers" "volumes" "imagePullSecrets" }}
      {{- toYaml . | nindent 6 }}
      {{- end }}
      {{- with concat $.Values.imagePullSecrets (.podSpec.imagePullSecrets | default list) }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      initContainers:
        {{- include "mcring.sidecar" $ | nindent 8 }}
        {{- with .podSpec.initContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      containers:
        {{- toYaml .containers | nindent 8 }}
      volumes:
        {{- include "mcring.volumes" $ | nindent 8 }}
        {{- with .podSpec.volumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}{{ end }}
