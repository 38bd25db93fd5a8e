"""The route through PuLP to another solver, and when that one is believed.

The solver's claim that a size is optimal or impossible is believed only if nothing could have cut
its search short: it is PuLP's own class for HiGHS or CBC, with no gap of a whole unit, no
``options=``, no limit on nodes or solutions and no altered tolerance, and it ended in time (CBC
within half its limit). Otherwise ``bound`` is pymfb's own, and finding nothing is a
``SolverError``.

Ctrl-C stops HiGHS, kills a solver that runs as a program, such as CBC, and calls the stop method of
Gurobi, SCIP, Xpress or COPT. Any other solver that runs inside Python is left to finish in the
background.
"""
