"""A fit as one NetCDF file: groups for ArviZ to read, and a private one from which the fit is rebuilt."""

from bayesmf.results.storage.files import read_fields, save

__all__ = ["read_fields", "save"]
