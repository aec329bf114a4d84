"""The command line. Each command's module is imported only when it runs, so `--help` needs no JAX."""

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
    "linear", "single-index", "logistic", "linear-l1", "single-index-l1", "logistic-l1", "one-bit", "leave-one-out",
)  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    """One flag for each keyword of `read_table`."""
    add = command.add_argument_group("reading the file").add_argument
    add("--weights", metavar="COLUMN", help="the column of row weights")
    add("--offset", metavar="COLUMN", help="a column that is added to the linear predictor")
    add(
        "--exposure",
        metavar="COLUMN",
        help="with --loss poisson, the time or size that each count was taken over",
    )
    for flag, meaning in (
        ("--drop", "columns to leave out"),
        ("--keep", "columns to keep as they are, though they look like ids, codes or dates"),
        ("--categorical", "columns to read as categories"),
    ):
        add(flag, action="extend", nargs="+", default=[], metavar="COLUMN", help=meaning)
    add(
        "--na",
        action="extend",
        nargs="+",
        metavar="MARK",
        help="what marks a missing value; '' for empty cells only",
    )
    add("--drop-missing", action="store_true", help="leave out rows with missing values")
    add("--sheet", help="the sheet of a workbook")
    add("--encoding", help="the text encoding, if it is not detected")
    add("--delimiter", help="the field separator, if it is not detected")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, . or , if it is ambiguous",
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gdinfer", description="Confidence intervals and test error along gradient descent."
    )
    parser.add_argument("--version", action="version", version=f"gdinfer {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser(
        "demo", help="simulate a linear model and compare the estimates with the truth"
    )
    demo.add_argument("--plot", metavar="FILE", help="draw the demo as .png, .pdf or .svg")

    fit = commands.add_parser(
        "fit", help="fit a table and report the test error and the strongest features"
    )
    fit.add_argument("file", metavar="FILE", help="CSV or TSV (plain or gzip), xlsx or Parquet")
    fit.add_argument("--target", required=True, metavar="COLUMN", help="the column to predict")
    fit.add_argument(
        "--task",
        choices=["regression", "classification"],
        help="default: classification if the target has two values, or is text with at most 20",
    )
    fit.add_argument(
        "--loss",
        help="squared (default), huber, pseudo_huber, log_cosh, cauchy, tukey, smoothed_quantile or poisson; "
        "for classes, logistic (default) or squared",
    )
    fit.add_argument(
        "--alpha",
        type=float,
        nargs="+",
        default=[0.0],
        help="penalty strength, or several to choose from (default 0)",
    )
    fit.add_argument(
        "--l1-ratio", type=float, default=0.5, help="1 for the lasso, 0 for ridge (default 0.5)"
    )
    fit.add_argument("--max-steps", type=_at_least(1), default=2000, help="default 2000")
    fit.add_argument("--level", type=float, default=0.95, help="confidence level (default 0.95)")
    fit.add_argument(
        "--errors",
        choices=["auto", "classical", "robust"],
        default="auto",
        help="robust errors let the noise differ by row; auto (default) uses them where they differ from classical",
    )
    fit.add_argument(
        "--intercept", action="store_true", help="report the intercept too; one is always fitted"
    )
    fit.add_argument(
        "--top",
        type=_at_least(1),
        default=10,
        help="features in the report and the plot (default 10)",
    )
    fit.add_argument("--json", action="store_true", help="print JSON in place of the report")
    fit.add_argument("--out", metavar="FILE", help="write the full table as .csv, .tsv or .xlsx")
    fit.add_argument(
        "--plot", metavar="FILE", help="draw the risk curve and the intervals as .png, .pdf or .svg"
    )
    _add_reading_options(fit)

    reproduce = commands.add_parser("reproduce", help="redo the experiments of Han and Xu's paper")
    reproduce.add_argument(
        "name",
        nargs="?",
        default="all",
        choices=["all", *FIGURES],
        metavar="NAME",
        help=f"one of {', '.join(FIGURES)} (default: all)",
    )
    reproduce.add_argument(
        "--replications",
        type=_at_least(2),
        default=20,
        metavar="B",
        help="default 20; the paper has 1000",
    )
    reproduce.add_argument(
        "--features",
        type=_at_least(10),
        default=1000,
        metavar="N",
        help="default 1000, as in the paper",
    )
    reproduce.add_argument("--out", default="figures", metavar="DIR", help="default: figures")

    for command in (demo, fit, reproduce):
        command.add_argument("--seed", type=_at_least(0), default=0, help="default 0")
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
        print(f"gdinfer: error: {printable(' '.join(str(error).split()))}", file=sys.stderr)
        return 1
    return 0
