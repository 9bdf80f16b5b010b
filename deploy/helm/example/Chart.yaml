# An application's own chart, with mcring as its sidecar. Run `helm dependency update` here first.
apiVersion: v2
name: example
version: 0.1.0
dependencies:
  - name: mcring
    version: ">=0.1.0-0"
    repository: file://../mcring
