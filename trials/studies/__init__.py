"""Many trials that answer one question: the benchmarks, and the paper's reproduction."""
