apiVersion: v1
kind: Service
metadata: {name: server}
spec:
  selector: {app: server}
  ports: [{port: 4200}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: server}
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: server}
  template:
    metadata:
      labels: {app: server}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
      containers:
        - name: server
          image: cnflow:1.2.0
          args: [prefect, server, start, --host, 0.0.0.0, --analytics-off]
          env:
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: cnflow, key: postgres-password}
            - name: PREFECT_SERVER_DATABASE_CONNECTION_URL
              value: postgresql+asyncpg://prefect:$(POSTGRES_PASSWORD)@database/prefect
            - name: PREFECT_SERVER_API_AUTH_STRING
              valueFrom:
                secretKeyRef: {name: cnflow, key: prefect-auth}
            - {name: PREFECT_SERVER_UI_API_URL, value: /api}
            # Forget runs after 90 days.
            - {name: PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED, value: "events,flow_runs"}
          readinessProbe:
            httpGet: {path: /api/health, port: 4200}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: worker}
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: worker}
  template:
    metadata:
      labels: {app: worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000}
      containers:
        - name: worker
          image: cnflow:1.2.0
          args: [prefect, worker, start, --pool, plant, --type, process, --install-policy, never, --limit, "4"]
          env:
            - {name: PREFECT_API_URL, value: "http://server:4200/api"}
            - name: PREFECT_API_AUTH_STRING
              valueFrom:
                secretKeyRef: {name: cnflow, key: prefect-auth}
          envFrom:
            - configMapRef: {name: dask}
            - secretRef: {name: stores, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: plant, mountPath: /plant/.config, readOnly: true}
            - {name: recordings, mountPath: /plant/data, readOnly: true}
            - {name: results, mountPath: /plant/results}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: plant
          configMap: {name: plant}
        - name: recordings
          persistentVolumeClaim: {claimName: recordings, readOnly: true}
        - name: results
          persistentVolumeClaim: {claimName: results}
        - name: tls
          secret: {secretName: dask-tls, optional: true}
---
# Registers the deployments. It fails, and is started again, until the worker has made the pool.
apiVersion: batch/v1
kind: Job
metadata: {name: register}
spec:
  backoffLimit: 20
  ttlSecondsAfterFinished: 600
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
      containers:
        - name: register
          image: cnflow:1.2.0
          args: [prefect, --no-prompt, deploy, --all]
          env:
            - {name: PREFECT_API_URL, value: "http://server:4200/api"}
            - name: PREFECT_API_AUTH_STRING
              valueFrom:
                secretKeyRef: {name: cnflow, key: prefect-auth}
