# Mounts the backups for ten minutes, so that `kubectl cp` can fetch them. Apply it by itself, as docs/backup.md says.
apiVersion: v1
kind: Pod
metadata:
  name: backup-reader
  namespace: tofu-relay
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    seccompProfile: { type: RuntimeDefault }
  containers:
    - name: reader
      image: debian:bookworm-slim
      command: [sleep, "600"]
      volumeMounts: [{ name: backups, mountPath: /backups, readOnly: true }]
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
  volumes:
    - name: backups
      persistentVolumeClaim: { claimName: tofu-relay-backups }
