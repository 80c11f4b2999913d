"""The density of each period given the earlier ones."""
