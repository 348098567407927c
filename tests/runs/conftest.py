import sys

from support.cases import ROOT

sys.path.insert(0, str(ROOT / "runs"))
