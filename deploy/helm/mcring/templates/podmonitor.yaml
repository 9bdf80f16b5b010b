{{- with .Values.podMonitor }}{{ if .enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "mcring.metadata" (list $ (include "mcring.fullname" $)) | nindent 2 }}
    {{- with .labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "mcring.podLabels" $ | nindent 6 }}
  podMetricsEndpoints:
    - port: mcring-admin
      path: /metrics
      interval: {{ .interval }}
      relabelings:
        # The operator would name the job after this object, and the alerts look for it by name.
        - action: replace
          targetLabel: job
          replacement: {{ .job | quote }}
{{- end }}{{ end }}
