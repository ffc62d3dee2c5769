import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from support import blobs, setting

from rmbc import RMBC, RefinedRMBC, robust_score
from rmbc.study.data.dataset import generate


def test_the_score_is_its_formula():
    X = blobs(300, outliers=20)[0]
    model = RMBC(3, random_state=0).fit(X)
    parts = zip(model.weights_, model.means_, model.covariances_, strict=True)
    own = np.max([np.log(w) + stats.multivariate_normal(m, c).logpdf(X) for w, m, c in parts], 0)
    widths = [6 * stats.mstats.winsorize(column, (0.1, 0.1)).std() for column in X.T]
    expected = np.maximum(own, np.log(0.1 / np.prod(widths))).mean()
    assert robust_score(model, X) == pytest.approx(expected)


def test_a_pipeline_is_scored_on_its_transformed_rows():
    X = blobs(300, outliers=20)[0]
    pipeline = make_pipeline(RobustScaler(), RMBC(3, random_state=0)).fit(X)
    assert robust_score(pipeline, X) == robust_score(pipeline[1], pipeline[0].transform(X))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", [RMBC, RefinedRMBC])
def test_a_grid_search_finds_the_clusters_among_outliers(method):
    X = generate(setting("SideNoise3", "contaminated"), 1).X
    folds, grid = KFold(3, shuffle=True, random_state=0), {"n_components": range(1, 6)}
    search = GridSearchCV(method(random_state=0), grid, scoring=robust_score, cv=folds)
    assert search.fit(X).best_params_ == {"n_components": 3}
