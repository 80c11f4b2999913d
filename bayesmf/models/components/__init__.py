"""The parts of the model with factors in the innovations. Each file has one part's prior, sites and conditional."""
