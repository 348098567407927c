"""Re-check a result against its instance, from the named tables alone.

Nothing here is shared with the model or the accounts, so a slip in either cannot approve itself.
To add a rule, write one function in `design.py` or `rules.py` and put it in that file's list.
"""

from .audit import Audit
from .rules import WAITING
from .verdict import verify, why_unverifiable

__all__ = ["WAITING", "Audit", "verify", "why_unverifiable"]
