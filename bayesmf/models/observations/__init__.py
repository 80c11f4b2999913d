"""What the published cells reveal of the model's values."""
