apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: gridbazaar-results}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: batch/v1
kind: Job
metadata: {name: gridbazaar-operator}
spec:
  backoffLimit: 20
  # Bad input, or a market that does not clear, is not cured by a restart.
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {containerName: operator, operator: In, values: [2, 3]}
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      initContainers:
        - name: unpack
          image: gridbazaar
          imagePullPolicy: IfNotPresent
          command: [tar, -xzf, /folders.tar.gz, -C, /site]
          securityContext:
            {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: folders, mountPath: /folders.tar.gz, subPath: operator.tar.gz}
            - {name: site, mountPath: /site}
      containers:
        - name: operator
          image: gridbazaar
          imagePullPolicy: IfNotPresent
          args: [agent, /site/operator, --out, /out/run, --gather, "300", --log-json]
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: site, mountPath: /site, readOnly: true}
            - {name: out, mountPath: /out}
      volumes:
        - name: folders
          secret: {secretName: gridbazaar-operator, defaultMode: 288} # 0440
        - name: site
          emptyDir: {medium: Memory}
        - name: out
          persistentVolumeClaim: {claimName: gridbazaar-results}
