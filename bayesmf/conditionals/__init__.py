"""Updates that serve several terms, and both Gibbs and EM."""
