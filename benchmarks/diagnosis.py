"""How often RMBC gives a FitWarning on the paper's data sets, and how good those fits are."""

import argparse
import warnings

import pandas as pd

from rmbc.exceptions import FitWarning
from rmbc.io.files import SHIPPED
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.run.measures import score
from rmbc.study.run.replication import fit


def main() -> None:
    """Print, for each setting, the share of fits that warn and the mean MCR with and without."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--method", default="RMBC")
    options, study, fits = parser.parse_args(), load_study(SHIPPED, {}), []
    for setting in study.settings:
        for replication in range(1, options.replications + 1):
            dataset = generate(setting, replication)
            with warnings.catch_warnings(record=True, action="always") as caught:
                result, _ = fit(study.method(options.method), dataset)
            warned = any(each.category is FitWarning for each in caught or [])
            fits.append(
                (setting.scenario, setting.condition, warned, score(dataset, result)["mcr"])
            )
    table = pd.DataFrame(fits, columns=["scenario", "condition", "warned", "mcr"])
    print(100 * table.groupby(["scenario", "condition"], sort=False)["warned"].mean())
    print(table.groupby("warned")["mcr"].agg(["size", "mean"]))
    print(f"{100 * table['warned'].mean():.2f} % of {len(table)} fits warn.")


if __name__ == "__main__":
    main()
