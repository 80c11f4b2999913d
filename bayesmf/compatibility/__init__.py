"""All that only earlier releases need: their import paths, and their saved fits."""
