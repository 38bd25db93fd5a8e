"""The closest pairs: for given counts, or among all that balance.

Let f[i, j] be 1 if focal unit i is paired with j. Each unit's pairs number k c, where c is its
count, and k is the ratio for a focal unit and 1 for another. The counts must meet the limits l <=
A'c <= h of the program in _solve/README.md. Give the limits prices p, and each unit a dual u. Then

    sum d[i, j] f[i, j] = sum (d[i, j] - u[i] - u[j]) f[i, j]
                          + sum (k[n] u[n] - A[n] p) c[n] + p'A'c

The last term is at least the sum of min(p l, p h). A focal unit's part of the first is at least
c[i] times the sum of its k most negative reduced costs d[i, j] - u[i] - u[j]. Taking each count at
whichever end of its range costs less gives a lower bound, for any p and u. One pass over the pairs
computes it, a block at a time.

1. A linear program starts from each focal unit's nearest partners, and each pass adds pairs of
   negative reduced cost. Past 600 pairs, a first-order method finds rough prices first.
2. Few of its counts are fractional. Branch and bound or swaps make them whole, and the pairs are
   chosen again for those.
3. The search stops within 0.75% of the bound, or when its fixed effort is spent. If at most 1,500
   pairs are possible, or in a match of up to 200 could still improve on the best, all of them go to
   branch and bound.
4. If the calipers rule a size out, the prices prove it, and give the next size to try.

Without a caliper there are always pairs, since the counts of the first search can be paired in
small batches. That step is not cut short. With a caliper, finding no pairs in time is a
``SolverError``.
"""
