# kubectl apply -k deploy/kubernetes; docs/scheduling.md has the steps before it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: cnflow
resources: [storage.yaml, network.yaml, database.yaml, prefect.yaml, dask.yaml]
images:
  - {name: cnflow, newName: registry.example.com/cnflow, newTag: 1.2.0}
