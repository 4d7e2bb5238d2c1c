data:
  path: sensors.csv
  label: state
  mean: 50
  std: 10
model:
  factory: "sensor_net:make"
  checkpoint: sensor_net.pt
victim:
  lr: 0.05
federation:
  sampled: 10
  malicious: 2
search:
  max_accuracy_loss: 5
