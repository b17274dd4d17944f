# The tutorial's instance: Stigler's own prices, every day. There is nothing to learn, and every
# method buys his diet, at $39.66 a year.
data:
  samples: 3
  swing: 0
  noise: 0
trainer:
  max_epochs: 0
