# One compute. For another, copy this file and change the name "compute".
apiVersion: v1
kind: Secret
metadata:
  name: compute
stringData:
  # To let app log in, give it an "encrypted_password" from "compute-agent hash-password".
  spec.json: |
    {
      "storage": { "kind": "local" },
      "cluster": {
        "roles": [{ "name": "app" }],
        "databases": [{ "name": "app", "owner": "app" }],
        "settings": { "listen_addresses": "*", "port": 5432 }
      }
    }
---
apiVersion: v1
kind: Service
metadata:
  name: compute
spec:
  clusterIP: None
  # A control plane must reach the API before Postgres is ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: compute-agent, app.kubernetes.io/instance: compute }
  ports:
    - { name: api, port: 3080 }
---
apiVersion: v1
kind: Service
metadata:
  name: compute-postgres
spec:
  selector: { app.kubernetes.io/name: compute-agent, app.kubernetes.io/instance: compute }
  ports:
    - { name: postgres, port: 5432 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: compute
spec:
  serviceName: compute
  # A second pod would be a separate database, and not a replica.
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: compute-agent, app.kubernetes.io/instance: compute }
  template:
    metadata:
      labels: { app.kubernetes.io/name: compute-agent, app.kubernetes.io/instance: compute }
    spec:
      # More than --stop-timeout and the harsher stops that follow it.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: compute-agent:0.1.0
          args:
            - --config=/etc/compute-agent/spec.json
            - --watch
            - --pgdata=/var/lib/postgresql/data
            - --listen=0.0.0.0
          ports:
            - { name: postgres, containerPort: 5432 }
            - { name: api, containerPort: 3080 }
          # The agent answers all through a long download or recovery, so it needs no startup probe.
          livenessProbe:
            httpGet: { path: /healthz, port: api }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: api }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: 250m, memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: spec, mountPath: /etc/compute-agent, readOnly: true }
            - { name: data, mountPath: /var/lib/postgresql }
            - { name: tmp, mountPath: /tmp }
            - { name: shm, mountPath: /dev/shm }
      volumes:
        - { name: spec, secret: { secretName: compute } }
        - { name: tmp, emptyDir: {} }
        - { name: shm, emptyDir: { medium: Memory } }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
