"""Saved designs and results: the file format, and what loading checks.

Format version 4 is a zip archive of ``manifest.json`` and ``arrays/*.npy``. In the manifest,
``{"$array": name}`` stands for an array in NumPy's format, never a pickled one. The JSON may hold
``NaN`` and ``Infinity``.

- ``format``, ``version``: ``"pymfb"`` and ``4``.
- ``design.data``, ``used``, ``data_notes``: The rows used, which of the given rows they are, and
  what was done to them.
- ``design.treatment``: Its ``name``, its ``levels`` with the control last, each row's position in
  them as ``codes``, and that of the ``treated`` arm.
- ``design.unit_weights``, ``weights_name``, ``by``, ``levels_of_by``: The sampling weights, or
  ones; and the subgroups' column.
- ``design.basis``: Column ``names``, ``terms`` and ``roles``; the ``dense`` columns; the ``sparse``
  ones as CSR data, indices and pointers.
- ``design.fine``, ``deviations``, ``exact``, ``strata``, ``target``: Codes and labels of the
  groupings, and how far near-fine counts may differ; an outside target's means and covariance,
  its ``variables``' own means, and the name of its weights.
- ``design.variables``, ``engine``, ``missing``, ``plan``: The covariates' names, and the options. A
  PuLP solver object is recorded as ``"auto"``.
- ``design.moments``, ``tol``, ``penalty``: The basis's means and standard deviations; each column's
  tolerance, and its penalty if it is soft.
- ``design.learning``: For ``learned()``, the outcomes read, the learners' names, the folds and the
  out-of-fold fit; or ``null``.
- ``design.counts``, ``ratio``, ``objective``, ``bound``, ``seconds``: The match.
- ``design.repeats``: If the match averages several, each one's ``scores``, ``counts``, ``size`` and
  ``tol``.
- ``design.data_cautions``, ``match_cautions``: Lists of cautions, each with its ``code``,
  ``finding``, ``advice`` and ``variables``.
- ``design.pairing``, ``tuning``: Close pairs as row positions, with their ``bound`` and
  ``calipers``, and the tuning table; or ``null``.
- ``results``: ``null`` for a design; else ``outcomes``, ``variance``, and the ``estimate``'s means,
  covariance and bias. A censored outcome's times, events and horizon are in its ``followups``.
  The outcomes also have their ``cautions``, and the names of those that are ``in_days``. The
  ``variance`` has each row's cluster, and the clusters' ``names``. Scores are not saved.

With ``by=``, the manifest has the whole ``study`` in place of ``design``, the reasons in
``unmatched``, and the ``outcomes`` and ``variance`` in ``results``. Each of its ``subgroups`` has a
``design``, and its own ``estimate``. A pooled result is a list of ``imputations``, with their
``names``. Overall and pooled effects are worked out on loading.

A match on a Dask frame has ``totals`` in place of ``design``: its sizes and its tables of balance,
and any clusters' scores without their names, as ``without_rows.py`` lists them. With no rows, it
can be checked only for consistency.

A curve has its units under ``curve``, and for each of its ``points`` the prices from which the
counts follow. ``curves.py`` lists the rest.

An event study has its ``panel``, as units by periods, and a list of ``cohorts``, each with a match
like a ``design`` and the units and periods that it serves. ``panels.py`` lists the rest. Its
``effects`` are worked out on loading, and must equal those that were saved.

A note, or a caution's ``finding``, is a list of pieces that are put end to end. Each is text; or a
``variable``, with how it is ``shown`` if it has no label; or a figure, as its printed ``low`` and
``high`` ends. A plain sentence may stand in place of the list, and is never changed.

A data frame is its ``index``, its column ``names`` and its ``columns``. Each column has a ``kind``:

- ``array``, ``masked``: NumPy values; for a nullable type, also which are ``missing``.
- ``category``, ``interval``: Codes and levels; both ends.
- ``zoned``: Times in UTC, and the zone's name or its offset in seconds.
- ``ordinals``: Periods, as pandas numbers them, and their frequency.
- ``arrow``: The Arrow ``type``, and the values as a ``plain`` column of another kind.
- ``objects``: A JSON list in which dates, decimals and the like are ``[type, value]``.

A column of any other objects is refused by name.

Loading makes these checks. A file that fails one gives a ``DataError``, which says where and why.

- The archive: It unpacks to at most 256 MiB or 250 times its own size, whichever is more, and fits
  in the computer's memory. This is checked before anything is unpacked, and ``save`` never passes
  the first limit.
- Each field: It has the right type, shape and range, and every length agrees with the others.
- The options: They are ones that ``match`` would accept, and agree with the tolerances and the
  calipers.
- The match: The moments are those of the basis, and the match passes the verifier again.
- The results: The means are those of the outcomes and the weights, and the covariance is symmetric.
- Subgroups and imputations: Each subgroup is its part of the whole study, and the imputations have
  one specification.

Lack of memory is a ``DataError`` that says so. A categorical column whose levels are a range of
more than 1,048,576 numbers, and longer than the column, keeps only the levels in use if the file
gives just the range's ends.

A caliper works from the values that were saved with it. The name of a covariate is looked up among
the columns, whatever it spells, and that of a time zone or a column's type among the known ones.

``pymfb/_storage/records.py`` has the one table by which files are written, read and checked.
``tests/storage/test_saved_edits.py`` edits the fields of every kind of file, and calls the public
methods of whatever loads. It tries a sample, or with ``PYMFB_EDITS=all`` every edit with every
method.
"""
