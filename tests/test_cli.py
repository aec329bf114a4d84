import json
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm

from gdinfer.cli import FIGURES, cache, main

NAMES = ["=1+1", "@risk", r"$\x{$", "d", "e", "f"]
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(200, 6)), columns=NAMES)
Y = FRAME["d"] + RNG.normal(size=200)


@pytest.fixture
def file(tmp_path):
    FRAME.assign(id=range(200), y=Y, label=np.where(Y > 0, "up", "down")).to_csv(
        tmp_path / "t.csv", index=False
    )
    return str(tmp_path / "t.csv")


def fit(frame, folder, capsys, *arguments):
    """The JSON of a fit to the column y, and its coefficients as a frame."""
    frame.to_csv(folder / "data.csv", index=False)
    assert main(["fit", str(folder / "data.csv"), "--target", "y", "--json", *arguments]) == 0
    found = json.loads(capsys.readouterr().out)
    return found, pd.DataFrame(found["coefficients"])


@pytest.mark.slow
def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gdinfer", "--help"],
        capture_output=True,
        text=True,
    )
    assert "reproduce" in done.stdout and "argparse" in done.stderr and "jax" not in done.stderr


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    share = float(re.search(r"([\d.]+)% of the 1000", capsys.readouterr().out)[1])
    assert abs(share - 95) < 3.3 * 100 * (0.95 * 0.05 / 1000) ** 0.5
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "leave-one-out"])
def test_reproduce(name, tmp_path):
    from gdinfer.experiments.paper import settings

    assert set(FIGURES) == set(settings())
    assert (
        main(
            [
                "reproduce",
                name,
                "--replications",
                "3",
                "--features",
                "50",
                "--out",
                str(tmp_path / "new"),
            ]
        )
        == 0
    )
    assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert all(
        row.title in (tmp_path / "new/results.md").read_text("utf-8") for row in settings()[name]
    )


def test_json_equals_least_squares(file, capsys):
    assert main(["fit", file, "--target", "Y", "--drop", "label", "--level", "0.9", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    bounds = sm.OLS(Y, sm.add_constant(FRAME)).fit().conf_int(0.1)[1:]
    assert [row["feature"] for row in found["coefficients"]] == NAMES
    np.testing.assert_allclose(
        [[row["lower"], row["upper"]] for row in found["coefficients"]], bounds
    )
    assert found["best_step"] >= 1 and abs(found["risk"] - 0.5) < 3.3 * found["risk_stderr"]


def test_report_of_a_classification(file, tmp_path, capsys):
    assert (
        main(["fit", file, "--target", "label", "--drop", "y", "--plot", str(tmp_path / "p.svg")])
        == 0
    )
    report = capsys.readouterr().out
    assert "classification of 'up' against 'down'" in report and "Left out 'id'" in report
    assert re.search(r"qvalue\nd ", report) and (tmp_path / "p.svg").exists()


def test_formulas_stay_text(file, tmp_path):
    for name in ("out.csv", "out.xlsx"):
        assert (
            main(["fit", file, "--target", "y", "--drop", "label", "--out", str(tmp_path / name)])
            == 0
        )
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written.feature) == ["'=1+1", "'@risk", *NAMES[2:]] and written.lower.dtype == float
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.slow
def test_control_characters_are_spelt_out_everywhere(tmp_path, capsys):
    name = "a\x1b[2J\u202e"
    labels = ["#N/A!", "x\x07\ny"]
    FRAME[["d"]].assign(**{name: labels * 100, "#REF!": FRAME["e"]}, y=Y).to_csv(
        tmp_path / "t.csv", index=False
    )
    command = ["fit", str(tmp_path / "t.csv"), "--target", "y"]
    assert (
        main([*command, "--plot", str(tmp_path / "p.svg"), "--out", str(tmp_path / "out.xlsx")])
        == 0
    )
    shown = r"a\x1b[2J\u202e=x\x07\ny"
    assert shown in capsys.readouterr().out and shown in (tmp_path / "p.svg").read_text("utf-8")
    assert ElementTree.parse(tmp_path / "p.svg").getroot().tag.endswith("svg")
    cells = {
        cell.value: cell.data_type
        for cell in openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    }
    assert cells[shown] == cells["#REF!"] == "s"
    assert main(["fit", name, "--target", "y"]) == 1
    with pytest.raises(SystemExit):
        main([*command, name])
    assert capsys.readouterr().err.count(r"a\x1b[2J\u202e") == 2


def test_na_reaches_the_reader(tmp_path, capsys):
    FRAME.assign(y=Y.mask(Y.index < 5, -999)).to_csv(tmp_path / "t.csv", index=False)
    assert (
        main(
            [
                "fit",
                str(tmp_path / "t.csv"),
                "--target",
                "y",
                "--na",
                "-999",
                "-",
                "--drop-missing",
                "--json",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["n_samples"] == 195


def test_the_flags_that_undo_reach_the_reader(file, monkeypatch):
    tables = []

    def stop(table, options):
        tables.append(table)
        raise KeyboardInterrupt

    monkeypatch.setattr("gdinfer.cli.fit._problem", stop)
    command = ["fit", file, "--target", "y", "--header", "1"]
    lines = ["--drop-lines", "2", "5-9", "--keep-lines", "201", "--no-fill-merged"]
    for flags in ([], ["--as-written"], [*lines, "--numeric", "id", "--ignore-case", "label"]):
        assert main([*command, *flags]) == 130
    assert ["id" in table.features for table in tables] == [False, True, True]
    assert list(tables[2].target.index[:3]) == [3, 4, 10] and not tables[1].notes


@pytest.mark.slow
def test_parquet_categories_set_the_baseline(tmp_path, capsys):
    arm = pd.Categorical(["placebo", "drug"] * 100, ["placebo", "drug"])
    y = pd.Categorical(np.where(Y > 0, "up", "down"))
    pd.DataFrame({"arm": arm, "y": y}).to_parquet(tmp_path / "t.parquet")
    assert main(["fit", str(tmp_path / "t.parquet"), "--target", "y", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["coefficients"]
    expected = sm.Logit(y == "up", sm.add_constant(np.asarray(arm == "drug", float))).fit(disp=0)
    assert row["feature"] == "arm=drug"
    assert row["estimate"] == pytest.approx(expected.params[1], abs=1e-4)


def test_weights_errors_and_the_intercept(tmp_path, capsys):
    weights = 1 + np.arange(200) % 3
    frame = FRAME.assign(y=Y + 5, Weight=weights)
    model = sm.WLS(Y + 5, sm.add_constant(FRAME), weights)
    for errors, kind in (("classical", "nonrobust"), ("robust", "HC2")):
        found, rows = fit(
            frame, tmp_path, capsys, "--weights", "weight", "--errors", errors, "--intercept"
        )
        expected = model.fit(cov_type=kind)
        assert found["errors"] == errors and list(rows.feature) == ["intercept", *NAMES]
        np.testing.assert_allclose(
            rows[["estimate", "stderr"]], np.c_[expected.params, expected.bse]
        )
    assert (
        main(["fit", str(tmp_path / "data.csv"), "--target", "y", "--intercept", "--top", "1"]) == 0
    )
    assert re.search(r"qvalue\nintercept .*\nd .*$", capsys.readouterr().out)


def test_weighting_says_that_the_weights_count_rows(tmp_path, capsys):
    counts = 1 + np.arange(200) % 3
    frame = FRAME.assign(y=Y, n=counts)
    rows = np.repeat(np.arange(200), counts)
    ols = sm.OLS(np.asarray(Y)[rows], sm.add_constant(FRAME.to_numpy()[rows])).fit()
    options = ("--weights", "n", "--errors", "classical")
    found, table = fit(frame, tmp_path, capsys, *options, "--weighting", "counts")
    np.testing.assert_allclose(table.stderr, ols.bse[1:])
    assert (found["weighting"], found["method"]) == ("counts", "least squares")
    found, _ = fit(frame, tmp_path, capsys, *options)
    assert "--weighting counts" in found["warnings"][0]


def test_unequal_noise_is_told_with_its_flag(tmp_path, capsys):
    found, _ = fit(FRAME.assign(y=(Y - FRAME["d"]) * FRAME["e"] ** 2), tmp_path, capsys)
    assert found["errors"] == "robust" and "Pass --errors robust" in found["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--offset", "--exposure"])
def test_counts_over_unequal_times(flag, tmp_path, capsys):
    years = 1 + np.arange(200) % 7
    y = np.random.default_rng(0).poisson(years * np.exp(FRAME["d"] / 2))
    frame = FRAME[["d", "e"]].assign(y=y, t=years if flag == "--exposure" else np.log(years))
    _, rows = fit(
        frame,
        tmp_path,
        capsys,
        "--loss",
        "poisson",
        flag,
        "t",
        "--errors",
        "classical",
        "--intercept",
    )
    expected = sm.Poisson(y, sm.add_constant(FRAME[["d", "e"]]), exposure=years).fit(disp=0)
    np.testing.assert_allclose(
        rows[["estimate", "stderr"]], np.c_[expected.params, expected.bse], atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("classes", [["a\x07", "b", "c"], [1, 2, 10], [0.5, 1.5, 2.5]], ids=str)
def test_several_classes(classes, tmp_path, capsys):
    codes = np.digitize(Y, [-0.5, 0.5])
    frame = pd.concat([FRAME[["d", "e"]].assign(y=np.array(classes)[codes])] * 2)
    flags = ["--errors", "classical"]
    if not isinstance(classes[0], str):
        flags += ["--task", "classification"]
    found, rows = fit(frame, tmp_path, capsys, *flags)
    expected = sm.MNLogit(np.tile(codes, 2), sm.add_constant(frame[["d", "e"]].to_numpy())).fit(
        disp=0
    )
    assert (found["n_features"], len(found["classes"]), len(found["intercept"])) == (2, 3, 3)
    assert list(rows["class"].astype(str)) == [str(label) for label in classes[1:] for _ in "de"]
    np.testing.assert_allclose(rows.estimate, expected.params[1:].T.ravel(), atol=1e-5)
    outputs = ["--plot", str(tmp_path / "p.svg"), "--out", str(tmp_path / "out.csv"), "--intercept"]
    assert main(["fit", str(tmp_path / "data.csv"), "--target", "y", *flags, *outputs]) == 0
    report = capsys.readouterr().out
    assert f"\n{classes[2]}: d " in report and "\x07" not in report
    assert f"{classes[2]}: d" in (tmp_path / "p.svg").read_text("utf-8")
    assert list(pd.read_csv(tmp_path / "out.csv").feature) == ["intercept", "d", "e"] * 2


def test_a_target_of_a_few_numbers_is_a_quantity_with_a_note(tmp_path, capsys):
    found, _ = fit(FRAME.assign(y=np.digitize(Y, [-0.5, 0.5])), tmp_path, capsys)
    assert found["task"] == "regression" and "--task classification" in found["notes"][0]


@pytest.mark.slow
def test_the_program_keeps_what_it_compiles(file, tmp_path):
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    settings |= dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"], str(tmp_path)
    )
    command = [sys.executable, "-m", "gdinfer", "fit", file, "--target", "y", "--json"]
    first, second = (
        subprocess.run(command, env=settings, capture_output=True, check=True) for _ in range(2)
    )
    assert (
        list(tmp_path.rglob("jit_*-cache")) and first.stdout == second.stdout and not second.stderr
    )


@pytest.fixture
def environment(tmp_path, monkeypatch):
    monkeypatch.setattr(
        cache.platformdirs, "user_cache_path", lambda name, appauthor: tmp_path / name
    )
    monkeypatch.setattr(os, "environ", {})
    return os.environ


def test_a_cache_that_cannot_be_written_is_done_without(environment, tmp_path):
    (tmp_path / "gdinfer").touch()
    cache.enable()
    assert "JAX_COMPILATION_CACHE_DIR" not in environment


def test_the_cache_drops_its_oldest_programs(environment, tmp_path, monkeypatch):
    folder = tmp_path / "gdinfer/jax"
    folder.mkdir(parents=True)
    for time, name in enumerate(["old-cache", "new-cache"]):
        (folder / name).write_bytes(b"12345678")
        os.utime(folder / name, (time, time))
    monkeypatch.setattr(cache, "_MOST_BYTES", 10)
    cache.enable()
    assert os.listdir(environment["JAX_COMPILATION_CACHE_DIR"]) == ["new-cache"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--target", "lable"], "Did you mean 'label'"),
        (["--target", "y", "--level", "95"], "between 0 and 1"),
        (["--target", "y", "--loss", "hinge"], "loss must be"),
        (["--target", "y", "--task", "classification"], "Use --task regression"),
        (["--target", "label", "--task", "regression"], "give --task classification"),
        (["--target", "id", "--task", "classification"], "200 classes in 200 rows"),
        (["--target", "y", "--weights", "wieght"], "--weights 'wieght' is not a column"),
        (["--target", "y", "--weights", "d"], "must be at least 0, unlike on lines"),
        (["--target", "y", "--offset", "label"], "--offset needs numbers"),
        (["--target", "y", "--offset", "Y"], "both the target and the offset"),
        (["--target", "y", "--exposure", "id"], "Add --loss poisson"),
        (["--target", "y", "--exposure", "id", "--loss", "poisson"], "above 0, unlike on line 2."),
        (["--target", "y", "--out", "FILE"], "overwrite"),
        (["--target", "y", "--plot", "no/such/folder.png"], "does not exist"),
    ],
)
def test_errors_are_one_line(file, arguments, message, capsys):
    assert main(["fit", file, *(file if a == "FILE" else a for a in arguments)]) == 1
    out, error = capsys.readouterr()
    assert not out and message in error and error.count("\n") == 1
