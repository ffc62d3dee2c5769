"""Tables whose clusters are plain to see, each with one of the troubles of real data."""

import numpy as np


def groups(rng, sizes, p, gap):
    """Give round clusters whose centres zigzag, and their labels."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    centres = gap * np.where(np.arange(p) % 2, labels[:, None] % 2, labels[:, None])
    return centres + rng.normal(size=centres.shape), labels


def beside(make_column):
    def table(rng):
        X, labels = groups(rng, [180, 240, 150], 2, 6.5)
        return np.c_[X, make_column(rng, len(X))], labels

    return table


def at_a_detection_limit(rng):
    X, labels = groups(rng, [300, 350], 2, 6)
    return np.maximum(X, [-0.3, -np.inf]), labels


def small_counts(rng):
    labels = np.repeat([0, 1], [250, 350])
    return np.log1p(rng.poisson(np.where(labels[:, None], [14, 10, 11, 16], 0.6))), labels


def survey_answers(rng):
    labels = np.repeat([0, 1], [150, 220])
    return rng.binomial(6, np.where(labels[:, None], 0.85, 0.15), (370, 5)) + 1, labels


def one_default_row(rng):
    X, labels = groups(rng, [150, 500, 150], 3, 7)
    X[labels == 1] = 7
    return X, labels


def zero_for_one_group(rng):
    labels = np.repeat([0, 1], 200)
    return np.c_[rng.normal(size=400), labels * rng.normal(12, 2, 400)], labels


def every_row_four_times(rng):
    X, labels = groups(rng, [35, 35, 35], 4, 6)
    return X.repeat(4, axis=0), labels.repeat(4)


def a_rounded_total(rng):
    X, labels = groups(rng, [120, 100, 80], 3, 7)
    return np.c_[X, X.sum(axis=1)].round(4), labels


def long_and_parallel(rng):
    labels = np.repeat([0, 1, 2], 150)
    return (rng.normal(size=(450, 2)) * [12, 1] + np.outer(labels, [0, 8])) @ [
        [1, 1],
        [-1, 1],
    ], labels


def unlike_spreads(rng):
    X, labels = groups(rng, [250, 250], 3, 0)
    return X * np.where(labels, 9, 1)[:, None] + 60 * labels[:, None], labels


def a_lattice(rng):
    labels = np.repeat(np.arange(20), 50)
    return 10.0 * np.c_[np.divmod(labels, 4)] + rng.normal(size=(1000, 2)), labels


TABLES = {
    "mostly zeros": beside(lambda rng, n: rng.gamma(3, 20, n) * (rng.random(n) < 0.35)),
    "filled with the mean": beside(lambda rng, n: 40 + rng.normal(0, 5, n) * (rng.random(n) < 0.5)),
    "yes or no": beside(lambda rng, n: rng.random((n, 2)) < [0.5, 0.1]),
    "a huge unit": beside(lambda rng, n: rng.normal(3e6, 8e5, n)),
    "twelve idle columns": beside(lambda rng, n: rng.normal(size=(n, 12))),
    "few rows": lambda rng: groups(rng, [40, 45, 50], 24, 4),
    "more columns than rows": lambda rng: groups(rng, [25, 25], 60, 3),
    "a rare cluster": lambda rng: groups(rng, [1100, 55], 3, 4.5),
    **{
        make.__name__: make
        for make in (
            *(at_a_detection_limit, small_counts, survey_answers, one_default_row),
            *(zero_for_one_group, every_row_four_times, long_and_parallel, unlike_spreads),
            *(a_rounded_total, a_lattice),
        )
    },
}
