"""Slow and plain solutions, written from the definitions and sharing no code with pymfb."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pulp
from scipy import optimize


def tiny_study(seed, n_treated=4, n_control=6, shift=0.3):
    rng = np.random.default_rng(seed)
    treat = rng.permutation(np.repeat([1, 0], [n_treated, n_control]))
    n = len(treat)
    columns = {"a": rng.normal(shift * treat), "b": rng.integers(0, 2, n), "c": rng.normal(size=n)}
    columns |= {"g": rng.integers(0, 2, n), "treat": treat, "y": rng.normal(treat)}
    return pd.DataFrame(columns, index=[f"u{k}" for k in rng.permutation(n)])


def standardised(data, columns):
    return ((data[columns] - data[columns].mean()) / data[columns].std()).to_numpy()


def directions(treated, estimand):
    """The focal arm of each direction."""
    return {"ATT": [treated], "ATC": [~treated], "ATE": [treated, ~treated]}[estimand]


def literal_ratio(z, treated, estimand, tol, once=None, fine=None, exact=None):
    """The optimum of the paper's program, with one binary for each pair; 0 if it is infeasible."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        problem = pulp.LpProblem("paper", pulp.LpMaximize)
        ratio = problem.add_variable("M", 0, len(z), cat="Integer")
        problem += pulp.lpSum([ratio])
        for is_focal in directions(treated, estimand):
            focal, pool = np.flatnonzero(is_focal), np.flatnonzero(~is_focal)
            m = {
                (i, j): problem.add_variable(f"m_{i}_{j}", 0, 1, cat="Integer")
                for i in focal
                for j in pool
                if exact is None or exact[i] == exact[j]
            }
            for i in focal:
                problem += pulp.lpSum(m[p] for p in m if p[0] == i) - ratio == 0
            for j in pool if once is not None else ():
                if once[j] and any(p[1] == j for p in m):
                    problem += pulp.lpSum(m[p] for p in m if p[1] == j) <= 1
            levels = [] if fine is None else [1.0 * (fine == level) for level in set(fine)]
            for column, limit in [(c, tol) for c in z.T] + [(c, 0) for c in levels]:
                gap = pulp.lpSum(float(column[i] - column[j]) * v for (i, j), v in m.items())
                problem += gap - limit * len(focal) * ratio <= 0
                problem += gap + limit * len(focal) * ratio >= 0
        problem.solve(pulp.HiGHS(msg=False, gapRel=0))
    return round(ratio.varValue)


def subsets(members):
    units = np.flatnonzero(members)
    return [list(s) for k in range(1, len(units) + 1) for s in itertools.combinations(units, k)]


def largest_profile(z, pool, goal, tol):
    near = (s for s in subsets(pool) if np.abs(z[s].mean(axis=0) - goal).max() <= tol + 1e-12)
    return max(map(len, near), default=0)


def largest_cardinality(z, treated, ratio, tol, goal=None, fine=None):
    best = 0
    for kept, used in itertools.product(subsets(treated), subsets(~treated)):
        if len(kept) <= best or len(used) != ratio * len(kept):
            continue
        means = np.array([z[kept].mean(axis=0), z[used].mean(axis=0)])
        gap = means[0] - means[1] if goal is None else means - goal
        even = fine is None or sorted(list(fine[kept]) * ratio) == sorted(fine[used])
        if even and np.abs(gap).max() <= tol + 1e-12:
            best = len(kept)
    return best


def least_distance(distance, ratio, counts):
    """The least total of giving each row `ratio` columns, using column j `counts[j]` times."""
    if not len(distance):
        return 0.0
    totals = [np.inf]
    for chosen in map(list, itertools.combinations(np.flatnonzero(counts), ratio)):
        left = counts.copy()
        left[chosen] -= 1
        totals.append(distance[0, chosen].sum() + least_distance(distance[1:], ratio, left))
    return min(totals)


def relaxed_ratio(offsets, tol):
    """The whole linear relaxation, for pool rows less the focal mean."""
    sides = np.vstack([offsets.T - tol, -offsets.T - tol])
    return -optimize.linprog(-np.ones(len(offsets)), sides, np.zeros(len(sides)), bounds=(0, 1)).fun


def smallest_tolerance(offsets):
    n, k = offsets.shape
    sides = np.column_stack([np.vstack([offsets.T, -offsets.T]), -np.ones(2 * k)])
    cost = np.append(np.zeros(n), 1)
    return optimize.linprog(cost, sides, np.zeros(2 * k), [1 - cost], [1]).fun
