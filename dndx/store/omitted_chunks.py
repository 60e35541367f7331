"""TRANSITION: import these from `dndx.store.copies`."""

from dndx.store.copies import MASK_COUNTS, agrees_with_record

__all__ = ["MASK_COUNTS", "agrees_with_record"]
