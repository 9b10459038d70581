# Five pods with a worker each, and rank 0 beside the first.
# It needs Kubernetes 1.31 or later, and no operator.
# Push the image of docker/Dockerfile where your cluster can pull it, and set its name below.
# Make a volume claim named bcgc-results that all pods can mount, and then:
#   ssh-keygen -t ed25519 -N "" -f id_ed25519
#   kubectl create secret generic bcgc-ssh --from-file=id_ed25519 \
#     --from-file=authorized_keys=id_ed25519.pub
#   kubectl apply -f launch/kubernetes.yaml
apiVersion: v1
kind: Service
metadata:
  name: bcgc
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {job-name: bcgc}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: bcgc-hosts
data:
  hostfile: |
    bcgc-0
    bcgc-1.bcgc
    bcgc-2.bcgc
    bcgc-3.bcgc
    bcgc-4.bcgc
---
apiVersion: batch/v1
kind: Job
metadata:
  name: bcgc
spec:
  completionMode: Indexed
  completions: 5
  parallelism: 5
  backoffLimit: 3
  successPolicy:
    rules: [{succeededIndexes: "0"}]
  podFailurePolicy:
    rules:
      # An evicted pod comes back under its name, and does not count as a failure.
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
  template:
    spec:
      subdomain: bcgc
      restartPolicy: Never
      securityContext: {runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000}
      containers:
        - name: node
          image: bcgc-mpi:0.1.0
          # With --interface, the workers reach the first pod by its address and not by its name.
          args: [bcgc-node, pod, /etc/mpi/hostfile, --interface, eth0, --max-restarts, "20",
                 --workers, "5", --out, /results/bcgc, --resume]
          resources:
            requests: {cpu: "1", memory: 1Gi}
          volumeMounts:
            - {name: results, mountPath: /results}
            - {name: hosts, mountPath: /etc/mpi}
            - {name: keys, mountPath: /home/bcgc/.ssh}
      volumes:
        - {name: results, persistentVolumeClaim: {claimName: bcgc-results}}
        - {name: hosts, configMap: {name: bcgc-hosts}}
        - {name: keys, secret: {secretName: bcgc-ssh, defaultMode: 288}}
