# An example that has not been run: two replicas with one GPU each, behind vllm-router.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: klpm}
spec:
  serviceName: klpm
  replicas: 2
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: klpm}}
  template:
    metadata: {labels: {app: klpm}}
    spec:
      containers:
        - name: klpm
          image: klpm-gpu  # Built from the Dockerfile beside this file.
          args: [Qwen/Qwen2.5-7B-Instruct]
          resources: {limits: {nvidia.com/gpu: 1}}
          startupProbe: {httpGet: {path: /health, port: 8000}, periodSeconds: 5, failureThreshold: 240}
          readinessProbe: {httpGet: {path: /health, port: 8000}, periodSeconds: 2}
          livenessProbe: {httpGet: {path: /health, port: 8000}, timeoutSeconds: 5}
---
apiVersion: v1
kind: Service
metadata: {name: klpm}
spec:
  clusterIP: None
  selector: {app: klpm}
  ports: [{port: 8000}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: klpm-router}
spec:
  selector: {matchLabels: {app: klpm-router}}
  template:
    metadata: {labels: {app: klpm-router}}
    spec:
      containers:
        - name: router
          image: klpm-router
          args: [--port, "8000", --policy, cache_aware, --cache-threshold, "0.5", --cb-failure-threshold, "2",
                 --worker-urls, "http://klpm-0.klpm:8000", "http://klpm-1.klpm:8000"]
---
apiVersion: v1
kind: Service
metadata: {name: klpm-router}
spec:
  selector: {app: klpm-router}
  ports: [{port: 80, targetPort: 8000}]
