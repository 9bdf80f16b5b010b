apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mcring.metadata" (list . (include "mcring.fullname" .)) | nindent 2 }}
data:
  mcring.toml: |
    {{- include "mcring.toml" . | nindent 4 }}
