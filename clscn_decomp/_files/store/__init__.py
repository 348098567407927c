"""Result folders: write a record atomically, and read it back."""

from .destination import check_destination
from .evaluation_file import read_evaluation
from .folder import read_record, write_record

__all__ = ["check_destination", "read_evaluation", "read_record", "write_record"]
