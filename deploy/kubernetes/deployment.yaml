apiVersion: apps/v1
kind: Deployment
metadata:
  name: tofu-relay
spec:
  # The autoscaler sets the number of replicas.
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/name: tofu-relay }
  template:
    metadata:
      labels: { app.kubernetes.io/name: tofu-relay }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9787"
    spec:
      # This must cover the 5 s preStop sleep, the 30 s drain and 6 s for the process to exit, plus a margin.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      # Service links would inject TOFU_RELAY_* variables, which is the prefix of the relay's own settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: tofu-relay }
      containers:
        - name: gateway
          image: tofu-relay
          ports:
            - { name: http, containerPort: 8787 }
            - { name: admin, containerPort: 9787 }
          envFrom:
            - configMapRef: { name: tofu-relay }
          env:
            - name: TOFU_RELAY_REDIS_URL
              valueFrom:
                secretKeyRef: { name: tofu-relay, key: redis-url }
            - name: TOFU_RELAY_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: tofu-relay, key: admin-token, optional: true }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          # Do not use /readyz here: restarting a gateway because Redis is down would drop sockets that still work.
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          lifecycle:
            # This pause lets the ingress stop sending new sockets before the drain begins.
            preStop:
              sleep: { seconds: 5 }
          # `tofu-relay import` keeps a copy of a large file here.
          volumeMounts: [{ name: tmp, mountPath: /tmp }]
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
      volumes:
        - name: tmp
          emptyDir: { sizeLimit: 4Gi }
