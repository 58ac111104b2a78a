# This Ingress sends a room's Mac and phone to the same pod. It has annotations for two ingress controllers, and each
# controller ignores the other's.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: tofu-relay
  annotations:
    # These are for the HAProxy Kubernetes Ingress Controller. Set its tunnel timeout and log format in its ConfigMap.
    haproxy.org/load-balance: url_param room_id
    haproxy.org/backend-config-snippet: hash-type consistent
    # These are for ingress-nginx. Its access log is turned off, because it would hold query strings.
    nginx.ingress.kubernetes.io/upstream-hash-by: $arg_room_id
    nginx.ingress.kubernetes.io/proxy-next-upstream: error timeout http_503
    nginx.ingress.kubernetes.io/proxy-read-timeout: "600"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "600"
    nginx.ingress.kubernetes.io/enable-access-log: "false"
spec:
  ingressClassName: haproxy
  tls:
    - hosts: [relay.example.com]
      secretName: tofu-relay-tls
  rules:
    - host: relay.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: tofu-relay
                port: { name: http }
