# A CPU head with up to 8 spot GPU workers on AWS. Fill in each REPLACE, then, from inside the VPC:
#   ray up cluster/autoscaler.yaml
#   ray exec cluster/autoscaler.yaml 'accum doctor paper-clipping --address auto --set resources.gpus=1 --set resources.patience=1800'
#   ray exec cluster/autoscaler.yaml --tmux 'accum sweep paper-clipping --address auto --out /home/accum/runs/clipping --set resources.gpus=1 --set resources.scale_to=8 --set resources.patience=1800'
# The sweep folder lies on the head's disk: fetch it with `ray rsync-down` before `ray down`.
# The AMI needs Docker, NVIDIA's container toolkit and, for PyTorch's CUDA 13 wheels, driver 580 or
# later. Those wheels need a Turing GPU (sm_75) or a later one; the g5's A10G is sm_86.
cluster_name: accum
max_workers: 8
upscaling_speed: 8  # or Ray starts five nodes and waits for them
idle_timeout_minutes: 5
provider:
  type: aws
  region: us-east-1
  use_internal_ips: true
auth:
  ssh_user: ubuntu
docker:
  image: REPLACE-with-the-image-of-cluster/Dockerfile
  container_name: accum
  # Ray adds only --runtime=nvidia, which gives this image no GPU. The head has none to give.
  worker_run_options: [--gpus=all]
head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # so that no trial competes with the driver
    node_config:
      InstanceType: m6i.xlarge
      <<: &machine
        ImageId: REPLACE-with-a-deep-learning-ami
        BlockDeviceMappings:
          - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}
        # A private subnet, and a group that admits only its own members and your SSH.
        NetworkInterfaces:
          - DeviceIndex: 0
            AssociatePublicIpAddress: false
            SubnetId: REPLACE-with-a-private-subnet
            Groups: [REPLACE-with-a-security-group]
  gpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      InstanceMarketOptions: {MarketType: spot}
      <<: *machine
# Made once on your machine by `ray get-auth-token --generate`.
file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token
setup_commands: []
head_setup_commands: []
# `ray stop` reaches only this node's container.
head_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
