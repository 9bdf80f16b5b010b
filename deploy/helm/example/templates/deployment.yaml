apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ .Release.Name }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: {{ .Release.Name }}
        {{- include "mcring.podLabels" .Subcharts.mcring | nindent 8 }}
      annotations:
        {{- include "mcring.podAnnotations" .Subcharts.mcring | nindent 8 }}
    spec:
      initContainers:
        {{- include "mcring.sidecar" .Subcharts.mcring | nindent 8 }}
      containers:
        - name: app
          image: registry.example/app:1.0.0
          env:
            - name: MEMCACHED_SERVERS
              value: 127.0.0.1:11211
      volumes:
        {{- include "mcring.volumes" .Subcharts.mcring | nindent 8 }}
