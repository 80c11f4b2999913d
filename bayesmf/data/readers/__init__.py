"""Reading panels from files: bytes → lines of cells → a table → a panel."""

from bayesmf.data.readers.read import read_panel

__all__ = ["read_panel"]
