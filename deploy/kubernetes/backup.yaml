# A dated export every night, on a volume of its own. See docs/backup.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tofu-relay-backups
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 5Gi }
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: tofu-relay-backup
spec:
  schedule: "0 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 3600
      template:
        metadata:
          # Not the gateways' name, or the Service would send clients here.
          labels: { app.kubernetes.io/name: tofu-relay-backup }
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 10001
            # Otherwise each mount would open the earlier backups to the group.
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: { type: RuntimeDefault }
          containers:
            - name: backup
              image: tofu-relay
              args: [export, /backups]
              env:
                - name: TOFU_RELAY_REDIS_URL
                  valueFrom:
                    secretKeyRef: { name: tofu-relay, key: redis-url }
              volumeMounts: [{ name: backups, mountPath: /backups }]
              resources:
                requests: { cpu: 100m, memory: 64Mi }
                limits: { memory: 512Mi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
          volumes:
            - name: backups
              persistentVolumeClaim: { claimName: tofu-relay-backups }
