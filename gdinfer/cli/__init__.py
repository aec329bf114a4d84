"""The command line. A command's module is imported only when it runs, so `--help` needs no JAX."""

import argparse
import importlib
import io
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from gdinfer import __version__
from gdinfer._wording import printable
from gdinfer.cli import cache

FIGURES = (
    "linear",
    "single-index",
    "logistic",
    "linear-l1",
    "single-index-l1",
    "logistic-l1",
    "one-bit",
    "leave-one-out",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def _add_model_options(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("the model").add_argument
    add(
        "--task",
        choices=["regression", "classification"],
        help="default: classification if the target has two values, or is text with at most 20",
    )
    add(
        "--loss",
        help="for regression: squared (default), huber, pseudo_huber, log_cosh, cauchy, tukey, "
        "smoothed_quantile or poisson; for classification: logistic (default) or squared",
    )
    add(
        "--alpha",
        type=float,
        nargs="+",
        default=[0.0],
        help="strength of the elastic-net penalty; of several, the one with the lowest estimated "
        "test error is used (default 0)",
    )
    add(
        "--l1-ratio",
        type=float,
        default=0.5,
        help="the penalty's mix: 1 is the lasso, 0 is ridge (default 0.5)",
    )
    add(
        "--max-steps",
        type=_at_least(1),
        default=2000,
        metavar="N",
        help="the most steps of gradient descent (default 2000)",
    )
    add("--weights", metavar="COLUMN", help="the column of row weights")
    add(
        "--weighting",
        choices=["auto", "counts", "relative"],
        default="auto",
        help="whether the weights count identical rows, or each row is one observation; by "
        "default, whole numbers in what looks like a table of counts are counts",
    )
    add("--offset", metavar="COLUMN", help="a column that is added to the linear predictor")
    add(
        "--exposure",
        metavar="COLUMN",
        help="with --loss poisson, the time or size over which each count was taken",
    )


def _add_output_options(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("the output").add_argument
    add("--level", type=float, default=0.95, help="confidence level (default 0.95)")
    add(
        "--errors",
        choices=["auto", "classical", "robust"],
        default="auto",
        help="standard errors: classical ones assume equal noise in all rows, and robust ones do "
        "not; auto (default) takes the robust ones if the two differ",
    )
    add("--intercept", action="store_true", help="report the intercept too; one is always fitted")
    add(
        "--top",
        type=_at_least(1),
        default=10,
        metavar="N",
        help="how many features the report and the plot show (default 10)",
    )
    add("--json", action="store_true", help="print JSON in place of the report")
    add("--out", metavar="FILE", help="write every feature's result as .csv, .tsv or .xlsx")
    add(
        "--plot",
        metavar="FILE",
        help="draw the test error by step, and the intervals, as .png, .pdf or .svg",
    )


def _add_reading_options(fit: argparse.ArgumentParser) -> None:
    """Each flag is a keyword of `read_table`."""
    add = fit.add_argument_group(
        "reading the file",
        "The report notes whatever the reader left out, merged or retyped, and the option that "
        "undoes it.",
    ).add_argument
    add("--as-written", action="store_true", help="leave out, merge and retype nothing unasked")
    for flag, meaning in (
        ("--drop", "columns to leave out"),
        ("--keep", "columns to keep, though they look like identifiers, codes or dates"),
        ("--categorical", "columns to read as categories"),
        ("--numeric", "columns to read as numbers, though they look like codes or are text"),
        ("--ignore-case", "columns in which labels such as Yes and yes are the same"),
    ):
        add(flag, action="extend", nargs="+", default=[], metavar="COLUMN", help=meaning)
    add(
        "--header",
        type=_at_least(1),
        metavar="LINE",
        help="the line that names the columns (default: the one that names the target)",
    )
    for flag, meaning in (
        ("--drop-lines", "lines to leave out, such as 7 or 7-12; the file's first line is 1"),
        ("--keep-lines", "lines that are data, though they look like totals, units or notes"),
    ):
        add(flag, action="extend", nargs="+", default=[], metavar="LINE", help=meaning)
    add(
        "--na",
        action="extend",
        nargs="+",
        metavar="MARK",
        help="what marks a missing value, such as -999; '' keeps every label",
    )
    add("--drop-missing", action="store_true", help="leave out rows with missing values")
    add("--sheet", help="the sheet of a workbook (default: the one that names the target)")
    add(
        "--no-fill-merged",
        dest="fill_merged",
        action="store_false",
        help="give the value of a workbook's merged cell to its first row only",
    )
    add("--encoding", help="the text encoding, such as cp1251, if it is not detected")
    add("--delimiter", help="the character between fields, or tab, if it is not detected")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, a point or a comma, if the file leaves it open",
    )


def _add_reproduce_options(reproduce: argparse.ArgumentParser) -> None:
    add = reproduce.add_argument
    add(
        "name",
        nargs="?",
        default="all",
        choices=["all", *FIGURES],
        metavar="NAME",
        help=f"the figure: one of {', '.join(FIGURES)} (default: all)",
    )
    add(
        "--replications",
        type=_at_least(2),
        default=20,
        metavar="B",
        help="simulated data sets for each setting (default 20; the paper has 1000)",
    )
    add(
        "--features",
        type=_at_least(10),
        default=1000,
        metavar="N",
        help="features in each data set (default 1000, as in the paper)",
    )
    add("--out", default="figures", metavar="DIR", help="the folder to write to (default: figures)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gdinfer", description="Confidence intervals and test error along gradient descent."
    )
    parser.add_argument("--version", action="version", version=f"gdinfer {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser(
        "demo", help="simulate a linear model and compare the estimates with the truth"
    )
    demo.add_argument("--plot", metavar="FILE", help="draw the results as .png, .pdf or .svg")

    fit = commands.add_parser(
        "fit",
        help="fit a table and report the test error and the strongest features",
        usage="%(prog)s FILE --target COLUMN [options]",
        description="Predict one column of a table from the others, by gradient descent that "
        "stops at the step with the lowest estimated test error. Report that error, and "
        "confidence intervals for the strongest features.",
    )
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, xlsx or Parquet; it may be compressed")
    fit.add_argument("--target", required=True, metavar="COLUMN", help="the column to predict")
    _add_model_options(fit)
    _add_output_options(fit)
    _add_reading_options(fit)

    reproduce = commands.add_parser("reproduce", help="redo the experiments of Han and Xu's paper")
    _add_reproduce_options(reproduce)

    for command in (demo, fit, reproduce):
        command.add_argument(
            "--seed", type=_at_least(0), default=0, help="seed of all random draws (default 0)"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    if arguments is None:  # as a program of our own; a caller's JAX settings are left alone
        cache.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        importlib.import_module(f"gdinfer.cli.{options.command}").run(options)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        return 141
    except (ValueError, OSError, MemoryError) as error:
        one_line = " ".join(str(error).split())
        print(f"gdinfer: error: {printable(one_line)}", file=sys.stderr)
        return 1
    return 0
