"""Check a pymfb result against R's designmatch, MatchIt or did, and move results to and from R.

It needs R and rpy2 (pymfb's extra ``r``). ``python -m r_bridge`` reports what is installed.

These are the traps in R that the bridge guards against, and what it does about each.

- ``cardmatch`` assumes that the treated rows come first: Sorts them, and maps the answer back.
- Columns in large units, such as dollars squared, break the solver: Sends columns, tolerances and
  targets in standard deviations.
- No overlap and a failed solver both give an empty match: Reports that R returned none, and takes
  that for no proof.
- A time-out shows only in printed text, and GLPK gets no limit: Reads the text, and stops R once it
  overruns by a fifth and 3 seconds.
- ``profmatch`` gives wrong ids under GLPK, and fails on one covariate: Sends one pool at a time,
  and doubles a lone column.
- MatchIt halves the tolerance for the ATE, and has its own standard deviations: Doubles it, and
  turns their use off.
- Importing rpy2 changes ``LD_LIBRARY_PATH``: Runs comparisons in a child process, and restores it
  after ``to_r``.
"""

from r_bridge._compare import compare_designmatch, compare_matchit
from r_bridge._comparison import Comparison
from r_bridge._did import compare_did
from r_bridge._from_r import r_script
from r_bridge._setup import RError
from r_bridge._to_r import to_r, write_rds

__all__ = [
    "Comparison",
    "RError",
    "compare_designmatch",
    "compare_did",
    "compare_matchit",
    "r_script",
    "to_r",
    "write_rds",
]
