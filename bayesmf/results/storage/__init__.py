"""A fit as one NetCDF file: groups for ArviZ to read, and a private one from which the fit is rebuilt."""
