"""Results do not depend on how the code was compiled, loaded or laid out in memory."""

import gc
import json
import os
import re
import subprocess
import sys
import warnings

import numba
import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features
from numba.core.registry import CPUDispatcher
from support import blobs

from competitors import OTRIMLE, MClust, TClust
from rmbc import RMBC, RefinedRMBC, RobustMixture
from rmbc._kernels.jit import borrowed

FITS = """
import json, sys, warnings, numpy as np, rmbc, competitors
warnings.simplefilter("ignore")
warnings.simplefilter("error", RuntimeWarning)
n, p, *names = sys.argv[1:]
X = np.random.default_rng(0).normal(size=(int(n), int(p))) + 6 * (np.arange(int(n)) % 2)[:, None]
X[0] = 30
models = {
    "RMBC": rmbc.RMBC(2, random_state=0),
    "RobustMixture": rmbc.RobustMixture(2, random_state=0),
    "TClust": competitors.TClust(2, n_starts=3, random_state=0),
    "OTRIMLE": competitors.OTRIMLE(2, log_density=-9),
    "MClust": competitors.MClust(2, random_state=0),
}
print(json.dumps({name: models[name].fit(X).covariances_.ravel().tolist() for name in names}))
"""


def covariances(*arguments, **variables):
    command = [sys.executable, "-c", FITS, *map(str, arguments)]
    finished = subprocess.run(
        command, env={**os.environ, **variables}, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.slow
def test_a_fit_that_compiles_has_the_bits_of_one_that_loads(tmp_path):
    # With the 256-bit vectors of most processors, the digits differ unless callees are inlined.
    narrow = {"NUMBA_CPU_NAME": "znver3", "NUMBA_CPU_FEATURES": "-sse4a"}
    variables = {"RMBC_CACHE_DIR": str(tmp_path), **(narrow if _has_avx512() else {})}
    first, second = (covariances(300, 20, "TClust", **variables) for _ in range(2))
    assert first == second


def _has_avx512():
    return "+avx512vbmi2" in get_host_cpu_features().flatten()


def test_no_vectorised_loop_both_sums_and_stores():
    with warnings.catch_warnings(action="ignore"):
        for method in (RMBC, RefinedRMBC, RobustMixture, TClust, OTRIMLE, MClust):
            method(3).fit(blobs(p=5, outliers=10)[0])
    sums, offenders = 0, set()
    for kernel in (thing for thing in gc.get_objects() if issubclass(type(thing), CPUDispatcher)):
        for compiled in kernel.overloads.values():
            code = str(compiled.library._get_module_for_linking())
            for loop in re.findall(r"\nvector\.body.*?\n\n", code, re.DOTALL):
                if re.search(r"phi (\w+ )*<\d+ x double>", loop):
                    sums += 1
                    if re.search(r"\n  store |masked\.(store|scatter)", loop):
                        offenders.add(kernel.__name__)
    assert sums > 0
    assert not offenders


@pytest.mark.slow
def test_the_kernels_run_uncompiled_with_the_same_results():
    for p, more in ((2, ["RobustMixture"]), (5, [])):
        arguments = 50, p, "RMBC", "TClust", "OTRIMLE", "MClust", *more
        plain, compiled = covariances(*arguments, NUMBA_DISABLE_JIT="1"), covariances(*arguments)
        for name, expected in compiled.items():
            np.testing.assert_allclose(plain[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)


HELPERS = """
import numpy as np
from numba.core.runtime import rtsys
from rmbc._kernels.jit import helper, kernel

@helper
def ones(n):
    return np.ones(n)

@helper
def same(values):
    return values

@kernel
def run(n):
    kept = same(ones(n) * 2)
    return np.zeros(n).sum() + same(ones(n)).sum() + kept.sum()

print([run(1000) for _ in range(100)] == [3000] * 100)
counts = rtsys.get_allocation_stats()
print(counts.alloc == counts.free > 100)
"""


def test_a_helper_may_make_an_array_or_return_its_argument(tmp_path):
    (tmp_path / "helpers.py").write_text(HELPERS)
    variables = os.environ | {"NUMBA_NRT_STATS": "1", "RMBC_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, tmp_path / "helpers.py"]
    finished = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert finished.stdout == "True\nTrue\n", finished.stderr


def test_a_borrowed_array_has_the_memory_of_its_owner_and_leaves_its_count_alone():
    @numba.njit
    def fill(arrays):
        first, second = borrowed(arrays)
        first[1:] = second[:-1]

    owners = np.zeros(3), np.arange(1.0, 4)
    counts = list(map(sys.getrefcount, owners))
    fill(owners)
    assert owners[0].tolist() == [0, 1, 2]
    assert list(map(sys.getrefcount, owners)) == counts
