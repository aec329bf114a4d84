import json
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm

from gdinfer.cli import FIGURES, main
from gdinfer.experiments.paper import settings

NAMES = ["=1+1", "@risk", r"$\x{$", "d", "e", "f"]
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(200, 6)), columns=NAMES)
Y = FRAME["d"] + RNG.normal(size=200)


@pytest.fixture
def file(tmp_path):
    FRAME.assign(id=range(200), y=Y, label=np.where(Y > 0, "up", "down")).to_csv(tmp_path / "t.csv", index=False)
    return str(tmp_path / "t.csv")


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gdinfer", "--help"], capture_output=True, text=True
    )
    assert "reproduce" in done.stdout and "argparse" in done.stderr and "jax" not in done.stderr


def test_demo(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    share = float(re.search(r"([\d.]+)% of the 1000", capsys.readouterr().out)[1])
    assert abs(share - 95) < 3.3 * 100 * (0.95 * 0.05 / 1000) ** 0.5
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["logistic", "leave-one-out"])
def test_reproduce(name, tmp_path):
    assert set(FIGURES) == set(settings())
    assert main(["reproduce", name, "--replications", "3", "--features", "50", "--out", str(tmp_path / "new")]) == 0
    assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert all(row.title in (tmp_path / "new/results.md").read_text("utf-8") for row in settings()[name])


def test_json_equals_least_squares(file, capsys):
    assert main(["fit", file, "--target", "Y", "--drop", "label", "--level", "0.9", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    bounds = sm.OLS(Y, sm.add_constant(FRAME)).fit().conf_int(0.1)[1:]
    assert [row["feature"] for row in found["coefficients"]] == NAMES
    np.testing.assert_allclose([[row["lower"], row["upper"]] for row in found["coefficients"]], bounds)
    assert found["best_step"] >= 1 and abs(found["risk"] - 0.5) < 3.3 * found["risk_stderr"]


def test_report_of_a_classification(file, tmp_path, capsys):
    assert main(["fit", file, "--target", "label", "--drop", "y", "--plot", str(tmp_path / "p.svg")]) == 0
    report = capsys.readouterr().out
    assert "classification of 'up' against 'down'" in report and "Left out 'id'" in report
    assert re.search(r"qvalue\nd ", report) and (tmp_path / "p.svg").exists()


def test_formulas_stay_text(file, tmp_path):
    for name in ("out.csv", "out.xlsx"):
        assert main(["fit", file, "--target", "y", "--drop", "label", "--out", str(tmp_path / name)]) == 0
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written.feature) == ["'=1+1", "'@risk", *NAMES[2:]] and written.lower.dtype == float
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_control_characters_are_spelt_out_everywhere(tmp_path, capsys):
    name, labels = "a\x1b[2J\u202e", ["#N/A!", "x\x07\ny"]
    FRAME[["d"]].assign(**{name: labels * 100, "#REF!": FRAME["e"]}, y=Y).to_csv(tmp_path / "t.csv", index=False)
    command = ["fit", str(tmp_path / "t.csv"), "--target", "y"]
    assert main([*command, "--plot", str(tmp_path / "p.svg"), "--out", str(tmp_path / "out.xlsx")]) == 0
    shown = r"a\x1b[2J\u202e=x\x07\ny"
    assert shown in capsys.readouterr().out and shown in (tmp_path / "p.svg").read_text("utf-8")
    assert ElementTree.parse(tmp_path / "p.svg").getroot().tag.endswith("svg")
    cells = {cell.value: cell.data_type for cell in openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]}
    assert cells[shown] == cells["#REF!"] == "s"
    assert main(["fit", name, "--target", "y"]) == 1
    with pytest.raises(SystemExit):
        main([*command, name])
    assert capsys.readouterr().err.count(r"a\x1b[2J\u202e") == 2


def test_na_reaches_the_reader(tmp_path, capsys):
    FRAME.assign(y=Y.mask(Y.index < 5, -999)).to_csv(tmp_path / "t.csv", index=False)
    assert main(["fit", str(tmp_path / "t.csv"), "--target", "y", "--na", "-999", "-", "--drop-missing", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_samples"] == 195


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--target", "lable"], "Did you mean 'label'"),
        (["--target", "y", "--level", "95"], "between 0 and 1"),
        (["--target", "y", "--loss", "hinge"], "loss must be"),
        (["--target", "y", "--task", "classification"], "two values"),
        (["--target", "y", "--out", "FILE"], "overwrite"),
        (["--target", "y", "--plot", "no/such/folder.png"], "does not exist"),
    ],
)
def test_errors_are_one_line(file, arguments, message, capsys):
    assert main(["fit", file, *(file if a == "FILE" else a for a in arguments)]) == 1
    out, error = capsys.readouterr()
    assert not out and message in error and error.count("\n") == 1
