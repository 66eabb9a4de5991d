"""What the tests and the benchmarks share: simulated benches, data sets, peers and outside tools."""
