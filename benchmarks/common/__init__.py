"""What the benchmarks share: models, rivals, and measuring."""
