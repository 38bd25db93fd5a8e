"""Expansions of covariates, and outcome scores learned from them, as functions of arrays.

Rows are dealt into five folds. Each learner predicts, for every row, the outcome in each arm that
the estimand needs, from the other four folds. Each prediction is a basis column, and so is the
propensity score.

These are the default learners.

- Splines select hinges, steps and their products, in all arms at once and with the propensity
  score as an input. They are good at thresholds and sparse interactions.
- scikit-learn's boosted trees are fitted in the same way, and are good at rough functions.
- Kernel ridge is fitted to each arm, in a metric that the arms learn together. It is good at
  smooth functions of many covariates.
- Ridge regression on every column is fitted to all arms at once. It is good at many small effects,
  as of a factor with many levels.

The splines choose their terms, and the kernel ridge is fitted, on at most 20,000 rows. Each arm
needs ten units. The learners' fits use any sampling weights, although the splines choose their
terms without them.

A learner's *merit* is the best learner's out-of-fold squared error over its own, to the power 20.
So a learner whose error is 3.5% larger has half the merit, and its scores are balanced less
tightly.

``repeats="auto"`` makes at most 20 splits, and at most 800,000 over the number of rows times
covariate columns, but always two under 100,000 rows. ``repeats=10`` makes exactly ten.

The result is one verified match. It meets the written terms' tolerances, ``fine`` and ``exact``,
which all splits share. Its M is the largest that the averaged weights allow, and ``status`` says
only that this M was reached. The columns ``learned[...]`` hold the averaged scores. Each split
balanced its own scores tightly, but the average match balances the averaged ones less well, and
``design.tol`` shows what it really attains.

Each unit's term in the influence function is its mean over the splits. The variance then allows for
two more things, and the summary gives the size of each.

- The spread over seeds that remains, judged from how each unit's term moves between the splits.
- The learners' own error, in two parts. One is how far the splits' terms lie from their mean, with
  which the variance is at least the average of the splits' own. The other is the learners'
  disagreement. Each learner's scores alone give an effect, by regression under weights from the
  propensity score. We add twice the mean squared distance of those effects from that of all
  learners together, weighting by merit. This is small where the learners agree or one is plainly
  best. It is a rule of thumb, which cannot see what all the learners miss alike, and it needs at
  least two of them. Where the two parts are over a quarter of the variance you get a caution.
"""
