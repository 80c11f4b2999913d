"""Each file has one component's equations, priors, sites, labels and conditional."""
