# The daemon, with a standby.
apiVersion: v1
kind: ConfigMap
metadata:
  name: compactd
data:
  compactd.toml: |
    [metrics]
    # Probes arrive at the pod's address, not on loopback.
    listen = "0.0.0.0:9464"

    [log]
    format = "json"

    [[dataset]]
    url = "s3://bucket/vectors"
    lease = "30s"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: compactd
spec:
  # The lease lets one work while the other waits.
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: compactd}
  template:
    metadata:
      labels: {app.kubernetes.io/name: compactd}
    spec:
      automountServiceAccountToken: false
      # A Service named compactd would add COMPACTD_* variables, which are read as settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: compactd
          image: compactd:0.1.0
          args:
            - run
            - --config=/etc/compactd/compactd.toml
          envFrom:
            - secretRef: {name: compactd-s3}
          ports:
            - {name: metrics, containerPort: 9464}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            # The default `memory_budget` and the number of workers follow this.
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: config, mountPath: /etc/compactd, readOnly: true}
      volumes:
        # Spills and large outputs wait here.
        - {name: scratch, emptyDir: {}}
        - {name: config, configMap: {name: compactd}}
