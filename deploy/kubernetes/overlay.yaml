# An overlay of five peers. Make its secret first, and name your copy of the image below:
#
#     openssl rand -hex 32 | kubectl create secret generic overlay --from-file=secret=/dev/stdin
#     kubectl apply -f deploy/kubernetes/overlay.yaml
---
# Headless: the name resolves to the address of every peer.
apiVersion: v1
kind: Service
metadata:
  name: overlay-peers
  labels: &labels
    app.kubernetes.io/name: overlay
spec:
  clusterIP: None
  # No peer is ready before it has joined, so the first ones must find each other while unready.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - name: overlay
      port: 7000
---
# For clients of the HTTP API: any peer that is ready.
apiVersion: v1
kind: Service
metadata:
  name: overlay
  labels: &labels
    app.kubernetes.io/name: overlay
spec:
  ipFamilyPolicy: PreferDualStack
  selector: *labels
  ports:
    - name: overlay
      port: 7000
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: overlay
  labels: &labels
    app.kubernetes.io/name: overlay
spec:
  serviceName: overlay-peers
  replicas: 5
  podManagementPolicy: Parallel
  # In a rolling update, time for values to return to one peer before the next one leaves.
  minReadySeconds: 10
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      # A peer exits once it has drained and handed over its keys. This allows for a full one.
      terminationGracePeriodSeconds: 600
      automountServiceAccountToken: false
      # Or the Service named overlay would fill the environment with OVERLAY_* variables.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Or every restart would make the peer's private key readable by the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: peer
          image: hyperbolic-overlay
          imagePullPolicy: IfNotPresent
          args: [peer]
          env:
            - name: OVERLAY_BOOTSTRAP
              value: overlay-peers:7000
            - name: OVERLAY_ADVERTISE
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            - name: OVERLAY_DATA_DIR
              value: /data/peer
            - name: OVERLAY_SECRET_FILE
              value: /run/secrets/overlay/secret
            - name: OVERLAY_LOG_JSON
              value: "true"
            # No key is served without a majority of its replicas: see docs/how-to/deploy.md.
            - name: OVERLAY_ON_PARTITION
              value: wait
            # The memory limit and the volume below follow from this: see docs/how-to/deploy.md.
            - name: OVERLAY_MAX_STORED_BYTES
              value: 256MiB
            # Clients still arrive after SIGTERM, until every node has withdrawn the endpoint.
            - name: OVERLAY_DRAIN
              value: "10"
            - name: OVERLAY_JOIN_TIMEOUT
              value: "600"
          ports:
            - name: overlay
              containerPort: 7000
          # Only /healthz can restart a peer: /readyz fails while it fetches keys, and in the drain.
          startupProbe:
            httpGet: {path: /healthz, port: overlay}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: overlay}
            timeoutSeconds: 5
            failureThreshold: 12
          readinessProbe:
            httpGet: {path: /readyz, port: overlay}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secret, mountPath: /run/secrets/overlay, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: secret
          secret:
            secretName: overlay
            defaultMode: 288  # 0440
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: overlay
  labels: &labels
    app.kubernetes.io/name: overlay
spec:
  maxUnavailable: 1
  selector:
    matchLabels: *labels
