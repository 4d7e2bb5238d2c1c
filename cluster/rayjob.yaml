# A sweep on KubeRay. Set the image in both places and make the token, then apply this file:
#   kubectl create secret generic accum-ray --from-literal=auth_token="$(openssl rand -hex 32)"
# It needs KubeRay 1.6 or later, and NVIDIA's device plugin. PyTorch's CUDA 13 wheels need driver
# 580 or later, and a Turing GPU (sm_75) or a later one. rayVersion must be the image's.
# A retry of the job resumes the sweep, since its folder is on the volume.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: accum-runs}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 50Gi}}
---
apiVersion: ray.io/v1
kind: RayJob
metadata: {name: accum}
spec:
  entrypoint: accum sweep paper-clipping --out /runs/clipping --set resources.gpus=1 --set resources.scale_to=8 --set resources.patience=1800
  # The submitter runs in the head's pod, where it reaches the dashboard on loopback.
  submissionMode: SidecarMode
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: 2.61.0
    enableInTreeAutoscaling: true
    autoscalerOptions: {upscalingMode: Default}  # no limit on the pods that start together
    authOptions: {mode: token, secretName: accum-ray}
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: head
              image: REPLACE-with-the-image-of-cluster/Dockerfile
              env: [{name: ACCUM_CACHE, value: /runs/cache}]
              resources: {limits: {cpu: "4", memory: 16Gi}}
              volumeMounts: [{name: runs, mountPath: /runs}]
          volumes:
            - {name: runs, persistentVolumeClaim: {claimName: accum-runs}}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: REPLACE-with-the-image-of-cluster/Dockerfile
                resources: {limits: {cpu: "8", memory: 32Gi, nvidia.com/gpu: 1}}
