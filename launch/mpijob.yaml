# For Kubeflow's MPI Operator. Push the image of docker/Dockerfile where your cluster can pull it,
# set its name below, and make a ReadWriteMany claim named bcgc-results.
# Rank 0, the master, runs on the first of the five worker pods.
apiVersion: kubeflow.org/v2beta1
kind: MPIJob
metadata:
  name: bcgc
spec:
  mpiImplementation: MPICH
  slotsPerWorker: 1
  sshAuthMountPath: /home/bcgc/.ssh
  runPolicy:
    cleanPodPolicy: Running
    backoffLimit: 3
  mpiReplicaSpecs:
    Launcher:
      replicas: 1
      restartPolicy: OnFailure
      template:
        spec:
          securityContext: &user {runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000}
          containers:
            - name: launcher
              image: &image bcgc-mpi:0.1.0
              # With --resume, a launcher that is started again goes on from the last checkpoint.
              args: [bcgc-node, launch, /etc/mpi/hostfile, --out, /results/bcgc, --resume]
              resources:
                requests: {cpu: 100m, memory: 256Mi}
    Worker:
      replicas: 5
      template:
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: *image
              args: [bcgc-node, worker]
              readinessProbe:
                tcpSocket: {port: 2222}
              resources:
                requests: {cpu: "1", memory: 1Gi}
              volumeMounts:
                - {name: results, mountPath: /results}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: bcgc-results}
