# For mutual TLS: make the secret dask-tls from ca.pem, cert.pem and key.pem, change tcp to tls
# in the address, and enable the lines below it.
apiVersion: v1
kind: ConfigMap
metadata: {name: dask}
data:
  DASK_SCHEDULER_ADDRESS: tcp://dask-scheduler:8786
  # DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME: tls
  # DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  # DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
  # DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cert.pem
  # DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/key.pem
  # DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cert.pem
  # DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/key.pem
  # DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cert.pem
  # DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/key.pem
---
# Needs the dask operator, which names the scheduler's service dask-scheduler.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata: {name: dask}
spec:
  scheduler:
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: dask, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # DASK_SCHEDULER_PORT and the like would be read as dask settings
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
      containers:
        - name: scheduler
          image: cnflow:1.2.0
          args: [dask, scheduler]
          envFrom:
            - configMapRef: {name: dask}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: dask-tls, optional: true}
  worker:
    replicas: 2
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
      containers:
        - name: worker
          image: cnflow:1.2.0
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --no-dashboard]
          env:
            # Named here, or the operator would put its own tcp:// address in its place.
            - name: DASK_SCHEDULER_ADDRESS
              valueFrom:
                configMapKeyRef: {name: dask, key: DASK_SCHEDULER_ADDRESS}
          envFrom:
            - configMapRef: {name: dask}
            # Without TLS no secret is sent, so the workers fill in ${VARIABLE} from here.
            - secretRef: {name: stores, optional: true}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: recordings, mountPath: /plant/data, readOnly: true}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: recordings
          persistentVolumeClaim: {claimName: recordings, readOnly: true}
        - name: tls
          secret: {secretName: dask-tls, optional: true}
