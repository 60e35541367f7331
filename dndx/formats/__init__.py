"""File formats that dndx writes, and those of other tools that it reads."""
