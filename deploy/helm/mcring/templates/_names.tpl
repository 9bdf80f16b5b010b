{{- define "mcring.fullname" -}}
{{- $joined := printf "%s-%s" .Release.Name .Chart.Name -}}
{{- $name := .Values.fullnameOverride | default (ternary .Release.Name $joined (contains .Chart.Name .Release.Name)) -}}
{{- include "mcring.name" (list $name) -}}
{{- end }}

{{/*
Joins a list of words, which may be empty, into an object's name. A name that is too long is refused
and not cut, as two zones could then get the same one. The limit is a StatefulSet's.
*/}}
{{- define "mcring.name" -}}
{{- $name := regexReplaceAll "[^a-z0-9]+" (compact . | join "-" | lower) "-" -}}
{{- if gt (len $name) 52 -}}
{{- fail (printf "the name %s is longer than 52 characters; set a shorter fullnameOverride" $name) -}}
{{- end -}}
{{- $name -}}
{{- end }}

{{/* The name of the StatefulSet and the Service in one zone. Takes (list $ ZONE). */}}
{{- define "mcring.memcachedName" -}}
{{- include "mcring.name" (list (include "mcring.fullname" (first .)) "memcached" (last .)) -}}
{{- end }}

{{- define "mcring.labels" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* The metadata of an object. Takes (list $ NAME). */}}
{{- define "mcring.metadata" -}}
name: {{ last . | quote }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "mcring.labels" (first .) | nindent 2 }}
{{- end }}
