"""The paper's seven experiments, and the studies that go with them."""
