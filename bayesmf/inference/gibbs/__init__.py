"""The blocked Gibbs sampler. docs/sampler.md gives its steps, and why their order is valid."""
