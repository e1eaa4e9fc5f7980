# Nothing outside the namespace may connect: whoever reaches a dask port can run code there.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: inside-only}
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {}}]
---
# The dask operator asks the scheduler which workers to retire.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: dask-operator}
spec:
  podSelector:
    matchLabels: {dask.org/component: scheduler}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
