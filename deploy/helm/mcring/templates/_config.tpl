{{/* The proxy's settings as JSON: `config`, with all that the chart adds to it. */}}
{{- define "mcring.settings" -}}
{{- $config := deepCopy .Values.config -}}
{{- $pools := $config.pools | default dict -}}
{{- $isNode := eq .Values.mode "node" -}}

{{- if .Values.memcached.enabled -}}
  {{- $name := .Values.memcached.pool -}}
  {{- $pool := get $pools $name | default dict -}}
  {{- if or $pool.servers $pool.discovery -}}
    {{- fail (printf "config.pools.%s has servers of its own; set memcached.enabled to false, or memcached.pool to another pool" $name) -}}
  {{- end -}}
  {{- $sources := list -}}
  {{- range $zone := .Values.zones | default (list "") -}}
    {{- /* The pod's search domains complete the name, whatever the cluster's domain is. */ -}}
    {{- $source := dict "srv" (printf "_memcache._tcp.%s" (include "mcring.memcachedName" (list $ $zone))) -}}
    {{- if $zone }}{{ $_ := set $source "zone" $zone }}{{ end -}}
    {{- $sources = append $sources $source -}}
  {{- end -}}
  {{- $_ := set $pool "discovery" $sources -}}
  {{- if .Values.zones }}{{ $_ := set $pool "replicas" ($pool.replicas | default (len .Values.zones)) }}{{ end -}}
  {{- $_ := set $pools $name $pool -}}
{{- end -}}

{{- $taken := list (int .Values.adminPort) -}}
{{- range $name, $port := .Values.ports }}{{ if $port -}}
  {{- $pool := get $pools $name -}}
  {{- if not $pool -}}
    {{- fail (printf "ports.%s is for a pool with no servers; give it some in config.pools.%s, or set the port to null" $name $name) -}}
  {{- else if $pool.listen -}}
    {{- fail (printf "config.pools.%s.listen and ports.%s are both set; remove the first, or set the second to null" $name $name) -}}
  {{- else if has (int $port) $taken -}}
    {{- fail (printf "ports.%s is %d, which is taken by another pool or by adminPort" $name (int $port)) -}}
  {{- else -}}
    {{- $_ := set $pool "listen" (printf "%s:%d" (ternary $.Values.bindAddress "127.0.0.1" $isNode) (int $port)) -}}
    {{- $taken = append $taken (int $port) -}}
  {{- end -}}
{{- end }}{{ end -}}
{{- if and $isNode (eq (len $taken) 1) }}{{ fail "in node mode, at least one pool needs an entry in ports" }}{{ end -}}

{{- $fleet := .Values.fleet | default (printf "%s/%s" .Release.Namespace (include "mcring.fullname" .)) -}}
{{- range $name, $pool := $pools -}}
  {{- if eq (not $pool.servers) (not $pool.discovery) -}}
    {{- fail (printf "config.pools.%s needs either servers or discovery" $name) -}}
  {{- end -}}
  {{- if not (hasKey $pool "fleet") -}}
    {{- $_ := set $pool "fleet" (ternary $fleet (printf "%s/%s" $fleet $name) (eq $name "main")) -}}
  {{- end -}}
{{- end -}}

{{- /* A node's proxy must serve on until its Service has stopped sending clients to it. */ -}}
{{- if and $isNode (not (hasKey $config "shutdown_grace")) }}{{ $_ := set $config "shutdown_grace" "10s" }}{{ end -}}
{{- $admin := set ($config.admin | default dict) "listen" (printf "%s:%d" .Values.bindAddress (int .Values.adminPort)) -}}
{{- set (set $config "admin" $admin) "pools" $pools | toJson -}}
{{- end }}

{{/* The proxy's file. */}}
{{- define "mcring.toml" -}}
{{- $settings := include "mcring.settings" . | fromJson -}}
# Helm wrote this file. Change it through the release's values.
{{- range $key, $value := omit $settings "pools" }}
{{ $key }} = {{ include "mcring.tomlValue" $value }}
{{- end }}
{{- range $name, $pool := $settings.pools }}

[pools.{{ regexMatch "^[\\w-]+$" $name | ternary $name (toJson $name) }}]
{{- range $key, $value := $pool }}
{{- if kindIs "slice" $value }}
{{ $key }} = [
{{- range $value }}
  {{ include "mcring.tomlValue" . }},
{{- end }}
]
{{- else }}
{{ $key }} = {{ include "mcring.tomlValue" $value }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* One value, on one line. Helm's own toToml can write a whole number as 2.0. */}}
{{- define "mcring.tomlValue" -}}
{{- $parts := list -}}
{{- if kindIs "map" . -}}
  {{- range $key, $value := . }}{{ $parts = append $parts (printf "%s = %s" $key (include "mcring.tomlValue" $value)) }}{{ end -}}
  { {{ join ", " $parts }} }
{{- else if kindIs "slice" . -}}
  {{- range . }}{{ $parts = append $parts (include "mcring.tomlValue" .) }}{{ end -}}
  [{{ join ", " $parts }}]
{{- else -}}
  {{- toJson . -}}
{{- end -}}
{{- end }}
