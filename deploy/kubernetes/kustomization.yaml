# These manifests deploy the gateways and a nightly backup. You must provide a Redis, the Secret `tofu-relay`, an
# ingress controller and a default storage class. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tofu-relay

resources:
  - deployment.yaml
  - service.yaml
  - ingress.yaml
  - disruption-budget.yaml
  - autoscaler.yaml
  - network-policy.yaml
  - backup.yaml

images:
  - name: tofu-relay
    newName: registry.example.com/tofu-relay
    newTag: 0.2.0

# A change here renames the ConfigMap, which rolls the pods.
configMapGenerator:
  - name: tofu-relay
    literals:
      - TOFU_RELAY_ADMIN_LISTEN=0.0.0.0:9787
      # The Ingress' address, for the steps that the relay gives a Mac.
      # - TOFU_RELAY_PUBLIC_URL=https://relay.example.com
      - TOFU_RELAY_DRAIN_TIMEOUT=30s
      - TOFU_RELAY_LOG_FORMAT=json
      # These buffers, plus the memory of the sockets themselves, must fit in the container's memory limit.
      - TOFU_RELAY_MAX_BUFFERED_BYTES=512MiB
      - TOFU_RELAY_MAX_SOCKETS=20000
      # Narrow this to the addresses of your ingress controller.
      - TOFU_RELAY_TRUSTED_PROXIES=10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
