# Two workers and a monitor on your own Kafka. docs/live/deployment.md says what to change.
apiVersion: v1
kind: ConfigMap
metadata:
  name: lavstream
data:
  LAVSTREAM_BROKER: kafka:9093
  LAVSTREAM_GRID: ieee14
  LAVSTREAM_LOG_FORMAT: json
  LAVSTREAM_KAFKA_CA_FILE: /secrets/ca.pem
  LAVSTREAM_KAFKA_USERNAME: lavstream
  LAVSTREAM_KAFKA_PASSWORD_FILE: /secrets/password
  LAVSTREAM_HTTP_HOSTS: lavstream-monitor
---
apiVersion: v1
kind: Service
metadata:
  name: lavstream-worker
spec:
  clusterIP: None
  # Prometheus must also reach a worker that is not ready.
  publishNotReadyAddresses: true
  selector: {app: lavstream-worker}
  ports:
    - {name: http, port: 9480}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: lavstream-worker
spec:
  replicas: 2
  serviceName: lavstream-worker
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: lavstream-worker}
  template:
    metadata:
      labels: {app: lavstream-worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      containers:
        - name: worker
          image: lavstream:0.1.0
          args: [run, ieee14, /grid/meters.csv, --solver, interior, --http, "0.0.0.0:9480"]
          envFrom:
            - configMapRef: {name: lavstream}
          env:
            # A pod that is back within the session takes its own partitions, with no rebalance.
            - name: LAVSTREAM_INSTANCE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: LAVSTREAM_KAFKA_CLIENT_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: LAVSTREAM_SESSION_SECONDS, value: "20"}
            - {name: LAVSTREAM_THREADS, value: "2"}
          ports:
            - {name: http, containerPort: 9480}
          # The port opens once the grid is loaded, which takes minutes for the largest.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "2", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: grid, mountPath: /grid, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: grid, configMap: {name: lavstream-grid}}
        - {name: secrets, secret: {secretName: lavstream-kafka}}
        - {name: scratch, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: lavstream-monitor
spec:
  # The page itself says why it is not ready.
  publishNotReadyAddresses: true
  selector: {app: lavstream-monitor}
  ports:
    - {name: http, port: 9481}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lavstream-monitor
spec:
  selector:
    matchLabels: {app: lavstream-monitor}
  template:
    metadata:
      labels: {app: lavstream-monitor}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: monitor
          image: lavstream:0.1.0
          args: [monitor, ieee14, /grid/meters.csv, --http, "0.0.0.0:9481"]
          envFrom:
            - configMapRef: {name: lavstream}
          ports:
            - {name: http, containerPort: 9481}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: grid, mountPath: /grid, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - {name: grid, configMap: {name: lavstream-grid}}
        - {name: secrets, secret: {secretName: lavstream-kafka}}
