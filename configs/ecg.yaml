# Recover windows of 64 samples of a real ECG from 20 noisy sums with random signs.
seed_everything: 0
model:
  rounds: 2
  width: 24
  components: 48
  learning_rate: 0.005
data:
  window: 64
  measurements: 20
  noise: 0.02
  batch_size: 16
trainer:
  max_epochs: 5
  limit_train_batches: 100  # The windows overlap, so an epoch draws only some of them.
