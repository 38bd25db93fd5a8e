"""Check a pymfb result against R's designmatch or MatchIt, and move results between R and Python.

It needs R and rpy2 (pymfb's extra ``r``). ``python -m r_bridge`` reports what is installed.
"""

from r_bridge._compare import compare_designmatch, compare_matchit
from r_bridge._comparison import Comparison
from r_bridge._from_r import r_script
from r_bridge._setup import RError
from r_bridge._to_r import to_r, write_rds

__all__ = [
    "Comparison",
    "RError",
    "compare_designmatch",
    "compare_matchit",
    "r_script",
    "to_r",
    "write_rds",
]
