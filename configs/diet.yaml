# Buy the cheapest diet from Stigler's 77 foods, at prices that five features move.
seed_everything: 0
model:
  method: spo_plus
  smoothing: 0.1
  learning_rate: 0.01
data:
  samples: 6000
  swing: 0.8
  noise: 0.1
  batch_size: 64
trainer:
  max_epochs: 10
