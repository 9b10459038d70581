# A master, and a Deployment of guests that may be scaled, evicted or preempted at any time.
# Push the image of docker/Dockerfile where your cluster can pull it, and set its name below.
# Make a volume claim named bcgc-results, which only the master mounts, and then:
#   (umask 077; openssl rand -hex 32 > job.key)
#   kubectl create secret generic bcgc-key --from-file=job.key
#   kubectl apply -f launch/kubernetes.yaml
#   kubectl scale deployment bcgc-guests --replicas 8
#   kubectl exec job/bcgc-master -- bcgc status /results/bcgc
# A Deployment starts its pods again, so once the Job is complete: kubectl delete deployment bcgc-guests
apiVersion: v1
kind: Service
metadata:
  name: bcgc-master
spec:
  selector: {app: bcgc-master}
  ports: [{port: 29400}]
---
apiVersion: batch/v1
kind: Job
metadata:
  name: bcgc-master
spec:
  backoffLimit: 3
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      # An evicted master is made again and resumes, which does not count as a failure.
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
  template:
    metadata:
      labels: {app: bcgc-master}
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 35
      securityContext: {runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000}
      containers:
        - name: master
          image: bcgc-mpi:0.1.0
          args: [bcgc, train, --workers, "0", --listen, "0.0.0.0:29400", --key, /keys/job.key,
                 --scheme, auto, --inject, "off", --steps, "100000", --out, /results/bcgc, --resume]
          ports: [{containerPort: 29400}]
          resources:
            requests: {cpu: "1", memory: 1Gi}
          volumeMounts:
            - {name: results, mountPath: /results}
            - {name: key, mountPath: /keys, readOnly: true}
      volumes:
        - {name: results, persistentVolumeClaim: {claimName: bcgc-results}}
        - {name: key, secret: {secretName: bcgc-key, defaultMode: 288}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bcgc-guests
spec:
  replicas: 4
  selector:
    matchLabels: {app: bcgc-guest}
  template:
    metadata:
      labels: {app: bcgc-guest}
    spec:
      terminationGracePeriodSeconds: 35
      securityContext: {runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000}
      containers:
        - name: guest
          image: bcgc-mpi:0.1.0
          args: [bcgc, join, "bcgc-master:29400", --key, /keys/job.key]
          resources:
            requests: {cpu: "1", memory: 1Gi}
          volumeMounts:
            - {name: key, mountPath: /keys, readOnly: true}
      volumes:
        - {name: key, secret: {secretName: bcgc-key, defaultMode: 288}}
