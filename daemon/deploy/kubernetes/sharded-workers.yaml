# Step 1 of a sharded run: one pod per shard. Once it is complete, apply sharded-orchestrator.yaml.
apiVersion: v1
kind: ConfigMap
metadata:
  name: compactd-sharded
data:
  DATASET_URL: s3://bucket/vectors
  DATASET_REF: main
  # Must equal `completions` below.
  SHARDS: "8"
  # Give each run a new one.
  JOB_ID: run-1
---
apiVersion: batch/v1
kind: Job
metadata:
  name: compactd-workers
spec:
  completionMode: Indexed
  completions: 8
  parallelism: 8
  backoffLimit: 16
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      # Bad usage and refused data do not get better with another try.
      - action: FailJob
        onExitCodes: {operator: In, values: [2, 4]}
  template:
    spec:
      restartPolicy: Never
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
            - compact
            - $(DATASET_URL)
            - --ref=$(DATASET_REF)
            - --shard=$(SHARD)
            - --of=$(SHARDS)
            - --job-id=$(JOB_ID)
            - --log-format=json
          envFrom:
            - secretRef: {name: compactd-s3}
            - configMapRef: {name: compactd-sharded}
          env:
            - name: SHARD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
      volumes:
        # Spills and large outputs wait here.
        - {name: scratch, emptyDir: {}}
