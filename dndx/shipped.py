"""Where the catalogs that ship with dndx are."""

from pathlib import Path

_PACKAGE = Path(__file__).parent

# A wheel holds them inside the package, a checkout beside it.
CATALOGS = (_PACKAGE if (_PACKAGE / "catalogs").is_dir() else _PACKAGE.parent) / "catalogs"
