"""Each series' seasonal pattern: waves, and for a long season the shapes that those miss."""
