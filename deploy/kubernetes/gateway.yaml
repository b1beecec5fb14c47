# Two gateways on an outside store. docs/deploy.md says how to make the Secret `custody-gateway`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: custody-gateway
data:
  # Scoped keys have no environment variable. Any other key of config.example.toml can go here too.
  config.toml: |
    [[api_keys]]
    name = "prometheus"
    key_file = "/run/secrets/gateway/prometheus-key"
    scopes = ["read"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: custody-gateway
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: custody-gateway}
  template:
    metadata:
      labels: {app.kubernetes.io/name: custody-gateway}
    spec:
      # A Service named `gateway` would otherwise set GATEWAY_PORT to tcp://..., which stops the start.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # The preStop pause, then a drain of 15 s, or of up to 65 s with the longest MONITOR_TIMEOUT.
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: custody-gateway}
      containers:
        - name: gateway
          image: custody-gateway:0.1.0
          args: [serve, --config, /etc/custody-gateway/config.toml]
          env:
            - {name: GATEWAY_REDIS_URL_FILE, value: /run/secrets/gateway/redis-url}
            - {name: GATEWAY_API_KEY_FILE, value: /run/secrets/gateway/api-key}
            - {name: GATEWAY_MASTER_KEY_FILE, value: /run/secrets/gateway/master-key}
            - {name: DFNS_WEBHOOK_SECRET_FILE, value: /run/secrets/gateway/dfns-secret}
            # The addresses of your ingress pods, and of no other pod:
            # - {name: GATEWAY_TRUSTED_PROXIES, value: 10.0.8.0/24}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          # Never /readyz: a restart during a store outage would drop the decisions that are held in memory.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            preStop: # Calls keep coming until every proxy has heard that the pod is going.
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/custody-gateway, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/gateway, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: custody-gateway}
        - name: secrets
          secret: {secretName: custody-gateway, defaultMode: 288} # 0440
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: custody-gateway
spec:
  selector: {app.kubernetes.io/name: custody-gateway}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
# For Prometheus, which must reach each pod, and above all one that is not ready.
apiVersion: v1
kind: Service
metadata:
  name: custody-gateway-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: custody-gateway}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: custody-gateway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: custody-gateway}
