data:
  path: sensors.csv
  label: state
  mean: 50                # the checkpoint was trained on (x - 50) / 10
  std: 10
model:
  factory: "sensor_net:make"
  checkpoint: sensor_net.pt
victim:
  lr: 0.05                # the server's learning rate
federation:
  sampled: 10             # clients in a round
  malicious: 2            # of which the attacker controls two
search:
  max_accuracy_loss: 5    # the monitor raises its alarm 5 points under the clean accuracy
