# One unsharded compaction every night.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: compactd
spec:
  schedule: "0 3 * * *"
  # One-shot commands take no lease, so two at once would repeat the work.
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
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
                - s3://bucket/vectors
                - --ref=main
                - --retries=10
                - --log-format=json
              envFrom:
                - secretRef: {name: compactd-s3}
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
