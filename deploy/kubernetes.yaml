# A run on the Dask Kubernetes operator, with the store on S3. The operator starts the scheduler,
# the workers and the run, and removes the cluster when the run ends, well or badly.
#
# Build an image from deploy/Dockerfile, tag it with the version that `dcavity --version` prints,
# and push it to your registry. Set that image and your bucket below, then:
#
#     kubectl create secret generic dcavity-s3 \
#         --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#     kubectl apply -f kubernetes.yaml
#
# For a service other than AWS, add AWS_ENDPOINT_URL to the secret.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dcavity
spec:
  job:
    spec:
      restartPolicy: Never  # the operator frees the workers only once this pod has ended
      containers:
        - name: run
          image: &image registry.example.org/dcavity:VERSION
          command: [sh, -c]
          args:
            # Code 1 may pass, as when the scheduler was moved, and the next attempt resumes.
            # Bad input, code 2, will not. The time-out lets the other pods start.
            - |
              for attempt in 1 2 3; do
                dcavity run poisson-bimodal -o s3://my-bucket/bimodal.zarr \
                  --scheduler "$DASK_SCHEDULER_ADDRESS" --timeout 600
                code=$?
                [ "$code" = 1 ] || break
              done
              exit "$code"
          envFrom: &credentials
            - secretRef: {name: dcavity-s3}
  cluster:
    spec:
      worker:
        replicas: 16
        spec:
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --no-dashboard]
              envFrom: *credentials
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {cpu: "1", memory: 2Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dcavity
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
# An open scheduler runs anyone's code: admit only this run's pods, and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dcavity
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dcavity}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dcavity}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
