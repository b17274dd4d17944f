# Recover scikit-learn's 8 by 8 digits from blurred, noisy copies.
seed_everything: 0
model:
  start: two_stage
  learning_rate: 0.005
data:
  blur: 0.8
  noise: 0.05
  batch_size: 64
trainer:
  max_epochs: 20
