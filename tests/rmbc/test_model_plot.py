import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from support import blobs

from rmbc import RMBC, KTau, plot_clusters

X = pd.DataFrame(blobs(150, outliers=6)[0], columns=["a", "$b"]).assign(
    c=np.random.default_rng(0).normal(size=150)
)


def test_the_points_and_ellipses_are_those_of_the_chosen_columns():
    model, ax = RMBC(3, random_state=0).fit(X), Figure().add_subplot()
    assert plot_clusters(model, X, columns=["c", 1], ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "$b")
    *clusters, far = ax.collections
    assert set(far.get_offsets()[:, 1]) == {ax.get_ylim()[1]}
    assert len(far.get_offsets()) == np.sum(model.labels_ == -1) == 6
    assert np.ptp(ax.get_ylim()) < 1.5 * np.ptp(X["$b"][6:])
    for label, points in enumerate(clusters):
        rows = X[model.labels_ == label][["c", "$b"]]
        assert sorted(points.get_offsets().tolist()) == sorted(rows.to_numpy().tolist())
    for k in range(3):
        offsets = ax.lines[2 * k].get_xydata() - model.means_[k, [2, 1]]
        precision = np.linalg.inv(model.covariances_[k][np.ix_([2, 1], [2, 1])])
        np.testing.assert_allclose((offsets @ precision * offsets).sum(1), stats.chi2.ppf(0.999, 2))


@pytest.mark.parametrize("columns", [None, [0]])
@pytest.mark.parametrize(
    "model",
    [KTau(3, random_state=0), make_pipeline(RobustScaler(), RMBC(1, random_state=0))],
    ids=["centres", "pipeline"],
)
def test_other_models_are_drawn_whole_in_a_new_figure(model, columns):
    ax = plot_clusters(model.fit(X), X, columns=columns)
    assert sum(len(points.get_offsets()) for points in ax.collections) == len(X)


@pytest.mark.parametrize("columns", [["a", "z"], [0, 3], [0, 1, 2], "a"])
def test_wrong_columns_are_refused(columns):
    with pytest.raises(ValueError, match="column"):
        plot_clusters(RMBC(3, random_state=0).fit(X), X, columns=columns)
