"""Matching for balance on a Dask frame, by passes that leave the rows where they are.

``frame.assign(w=design.weights)`` gives each row its own weight, and NaN to a row that was dropped.
As in memory, ``weights`` and ``counts`` leave such rows out. Where index labels repeat within a
partition they keep them as NaN, since labels could not tell which were meant. To line up with a
frame of unknown divisions they read all its columns.

The rows that are matched are those of ``frame.compute()``. Only the columns that the call needs are
read, with any that are named like a panel's unit and time, unless that could change the rows, as it
can after ``sample()`` or ``repartition(partition_size=)``. Then all of the frame's columns are
read, so select columns before such a step.

Above 100,000 rows:

- M and the estimate do not depend on the partitions or the rows' order, and agree with pandas.
  Under sampling weights M can differ in its fourth digit.
- Where one level or one tail of a spline limits M, many matches are as large. Dask and pandas can
  then pick different ones, whose estimates differed by up to a third of a standard error in our
  trials. ``ratio="efficient"`` has one answer.
- Counts are rounded by a hash of each row's basis, and among identical rows of its label. With a
  small whole ``ratio`` that rounding matters, so the estimate differs from that in memory, or after
  you renumber the rows, as it would under another seed.
- KS distances are found on a grid of 16,384 steps, and can fall a little short for a very skewed
  variable.
- The automatic tolerance is never widened, and a refusal does not find the smallest one that could
  work.
- The driver holds a few sums for each cluster. The clustered error leaves out one cluster at a
  time, as in memory. For that the driver gathers the clusters that span partitions, up to 20
  million numbers for each arm. Beyond that, residuals are corrected only within each partition, and
  the summary says so. Sort the frame by cluster to avoid it.
- A check that needs single rows reads a sample of at least 10,000.
"""
