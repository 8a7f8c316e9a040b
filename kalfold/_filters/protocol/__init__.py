"""What users write filters with: `accumulator`, `Expected`, `varying` and `with_noise`."""
