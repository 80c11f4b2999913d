"""The summary of a fit: its tables, and how they print."""
