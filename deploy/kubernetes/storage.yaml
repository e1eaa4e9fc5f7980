# Bind this claim to the share that the loggers write to. With s3:// URLs in plant.toml, remove
# both claims and their mounts; the secret stores holds the keys, as in ../stores.example.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: recordings}
spec:
  accessModes: [ReadOnlyMany]
  resources:
    requests: {storage: 100Gi}
---
# Its file system must honour file locks; block volumes and NFS version 4 do.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: results}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
