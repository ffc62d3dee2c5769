import codecs
from pathlib import Path

import pytest
from support import ROOT, SCENARIOS

from rmbc.io.files import UserError
from rmbc.study.analysis import verdicts
from rmbc.study.cache import journal, static_imports
from rmbc.study.cache.fingerprint import combined
from rmbc.study.config.load import load_study
from rmbc.study.config.yaml_io import read_yaml
from rmbc.study.published import JUDGES


def scenario(**changes):
    return {"scenarios": {"SideNoise3": changes}}


def method(name="mine", **entry):
    return {"methods": {name: entry}}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"replicatons": 5}, "unknown key 'replicatons'. Did you mean 'replications'"),
        ({"replications": 0}, "replications: 0 is not valid. Give a whole number from 1"),
        ({"replications": 10**9}, "from 1 to 100,000"),
        ({"replications": 2.5}, "whole number"),
        ({"only_scenarios": "SunSpot"}, "unknown scenario 'SunSpot'. Did you mean 'SunSpot5'"),
        ({"only_methods": "rmbc"}, "Did you mean 'RMBC'"),
        ({"baseline": "zzz"}, "baseline: unknown method"),
        ({"outdir": "results/reference/x"}, "only the freeze target"),
        (
            {"sweep": {"contamination": [0, 2]}},
            "sweep: for SunSpot5.contamination: 2 is not valid. Give a share",
        ),
        (scenario(weigths=[1]), "scenarios.SideNoise3: unknown key 'weigths'"),
        (scenario(weights=[0.3, 0.3, 0.3]), "weights: they sum to 0.9"),
        (scenario(weights=[0.5, 0.5]), "there are 2, but 3 means"),
        (scenario(means=[[0, 0], [1], [2, 2]]), "means: their lengths differ"),
        (scenario(means=[[0, "a"]]), "means.0.1: 'a' is not valid. Give a list of numbers"),
        (scenario(covariances=[1, 1, [[1, 2], [2, 1]]]), "number 3 is not symmetric and positive"),
        (scenario(covariances=[1, -1, 1]), "number 2 is not symmetric and positive"),
        (scenario(covariances=[1, 1, [[1]]]), "does not match the 2 features"),
        (scenario(outliers={"box": [[-2.1, -2], [-2.1, -2]]}), "redrawing would never end"),
        (scenario(outliers={"box": [[1, 0], [0, 1]]}), "with low first"),
        (scenario(outliers=None), "contamination needs a region"),
        (scenario(contamination=float("nan")), "not finite"),
        (scenario(n=10**9), "from 2 to 10,000,000"),
        (scenario(noise_features=10**6), "beyond the limits"),
        ({"scenarios": {"New": {"n": 5}}}, "scenarios.New: 'weights' is a required"),
        (method("<b>a_b & 50%|x", **{"class": "rmbc.RMBC"}), "Give a name of up to 40 letters"),
        (method("=1+1", **{"class": "rmbc.RMBC"}), "Give a name"),
        (method("../up", **{"class": "rmbc.RMBC"}), "Give a name"),
        (method("truth", **{"class": "rmbc.RMBC"}), "Choose another"),
        (method(**{"class": "nowhere.Thing"}), "cannot find 'nowhere'"),
        (method(**{"class": "absent.py:Thing"}), "cannot find 'absent.py'"),
        (method(**{"class": "rmbc.RMBC", "params": {"n_components": "$k"}}), r"Did you mean '\$K'"),
        (method(params={}), "either class"),
    ],
)
def test_a_fault_gets_one_line_with_the_key_and_the_remedy(overrides, message):
    with pytest.raises(UserError, match=message) as caught:
        load_study(ROOT, overrides)
    assert "\n" not in str(caught.value)


TEXT = """title: Größe
replications: 1e2
scenarios:
  SideNoise3: {contamination: 1e-3, weights: [1/3, 1/3, 1/3]}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_yaml_saved_on_windows(tmp_path, encoding):
    (tmp_path / "s.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    study = load_study(ROOT, {"study": tmp_path / "s.yaml", "only_scenarios": "SideNoise3"})
    assert (study.title, study.replications, study.settings[1].contamination) == (
        "Größe",
        100,
        0.001,
    )
    assert study.settings[0].definition["weights"] == [1 / 3] * 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"seed: 1\nseed: 2", "line 2: the key 'seed' appears twice"),
        (b"a:\n\tb: 1", "line 2"),
        (b"- 1", "holds no keys"),
        (codecs.BOM_UTF16_LE + b"a\0b", "Save it as UTF-8"),
    ],
)
def test_broken_yaml(tmp_path, content, message):
    (tmp_path / "s.yaml").write_bytes(content)
    with pytest.raises(UserError, match=message):
        load_study(ROOT, {"study": tmp_path / "s.yaml"})


def test_only_unchanged_scenarios_are_judged():
    assert len(verdicts.references(load_study(ROOT, {}))) == 150
    judged = {cell[0] for cell in verdicts.references(load_study(ROOT, scenario(n=999)))}
    assert judged == set(SCENARIOS) - {"SideNoise3"}


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("config/studies/*.yaml")), ids=lambda path: path.stem
)
def test_each_shipped_study_loads_and_is_judged_if_it_says_so(path):
    study = load_study(ROOT, {"study": path})
    assert study.outdir == f"results/{path.stem}"
    assert sum(verdicts.judged_scenarios(study).values()) == (
        len(study.settings) / 2 if study.judge in JUDGES else 0
    )
    assert bool(verdicts.references(study)) == (study.judge != "none")


def test_a_sweep_expands_each_scenario():
    study = load_study(
        ROOT, {"sweep": {"n": [200, 100]}, "only_scenarios": "SunSpot5", "conditions": "clean"}
    )
    assert [(s.scenario, s.definition["n"]) for s in study.settings] == [
        ("SunSpot5@n=100", 100),
        ("SunSpot5@n=200", 200),
    ]


def test_another_class_drops_the_old_params_and_null_drops_a_method():
    study = load_study(ROOT, {"methods": {"mclust": {"class": "rmbc.KTau"}, "otrimle": None}})
    assert study.method("mclust").definition["params"] == {}
    assert "otrimle" not in study.fitted


def test_a_methods_key_follows_its_code_and_imports_but_not_its_comments(in_tmp):
    def keys(main, helper):
        Path("mine.py").write_text(f"import helper\n{main}")
        Path("helper.py").write_text(helper)
        study = load_study(ROOT, method(**{"class": "mine.py:Mine"}))
        return {journal.method_key(configured) for configured in study.methods}

    first = keys("class Mine: pass", "x = 1")
    assert keys('# why\nclass Mine:\n    """Text."""', "x = 1") == first
    for edited in (keys("class Mine: y = 1", "x = 1"), keys("class Mine: pass", "x = 2")):
        assert [key.rpartition("-")[0] for key in edited - first] == ["mine"]


def test_each_of_our_methods_has_its_own_hash():
    names = [
        "rmbc.RMBC",
        "rmbc.RefinedRMBC",
        "competitors.TClust",
        "competitors.MClust",
        "competitors.OTRIMLE",
    ]
    assert len({combined(static_imports.of_callable(name)) for name in names}) == len(names)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, []),
        ({"only_methods": "RobustMixture"}, ["RobustMixture"]),
        ({"baseline": "RefinedRMBC"}, ["RefinedRMBC"]),
        ({"methods": {"RefinedRMBC": {"params": {"tol": 0.1}}}}, ["RefinedRMBC"]),
    ],
)
def test_methods_outside_the_paper_are_fitted_on_request(overrides, expected):
    study, ours = load_study(ROOT, overrides), ["RefinedRMBC", "RobustMixture"]
    assert [name for name in study.fitted if name in ours] == expected
    checked = [name for name in study.with_all_fitted().fitted if name in ours]
    assert checked == (expected if "only_methods" in overrides else ours)


def test_merged_mappings_may_override_keys_but_not_repeat_them(tmp_path):
    path = tmp_path / "s.yaml"
    path.write_text("x: {a: {b: &b {<<: {n: 1}, n: 2}}}\ny: {<<: *b}")
    assert read_yaml(path)["y"] == {"n": "2"}
    path.write_text("y:\n  <<: {n: 1, n: 2}")
    with pytest.raises(UserError, match="line 2: the key 'n' appears twice"):
        read_yaml(path)
