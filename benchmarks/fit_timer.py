"""For first_release.py: time each fit that standard input asks for, with any release's code."""

import json
import pkgutil
import sys
import time
import warnings

import numpy as np

for line in sys.stdin:
    name, params, file = json.loads(line)
    estimator, X = pkgutil.resolve_name(name)(**params), np.load(file)
    with warnings.catch_warnings(action="ignore"):  # as in the study
        began = time.process_time()
        estimator.fit(X)
    print(time.process_time() - began, flush=True)
