"""The command's arguments, and how it ends."""

import argparse
import gc
import importlib.metadata
import io
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from grr_jax import ranking
from grr_jax._support.text import printable

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"grr-jax: error: {printable(message)} (see {self.prog} --help)\n")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add("file", metavar="FILE", help="a CSV, TSV, Excel or Parquet file; - for standard input")
    model = fit.add_mutually_exclusive_group(required=True).add_argument
    model("--formula", metavar="F", help="such as 'y ~ x + C(group)'; it is run as Python code")
    model("--response", metavar="COLUMN", help="regress this column on the others")
    scores = "wilcoxon (the default), adaptive, sign, sinusoidal, normal or quantile:TAU"
    add("--score", metavar="S", default="wilcoxon", help=scores)
    add("--bootstrap", metavar="N", type=int, default=0, help="take intervals from N draws")
    add("--weights", metavar="COLUMN", help="sampling weights")
    kinds = "classical, robust, cluster or hac; the default follows the data and the other flags"
    add("--cov-type", metavar="T", help=kinds)
    several: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--absorb",
        metavar="COLUMN",
        help="give each of its levels an effect; repeatable",
        **several,
    )
    groups = "labels of rows that may be correlated; at most twice"
    add("--groups", metavar="COLUMN", help=groups, **several)
    add("--lags", metavar="N", type=int, help="rows are in time order, and correlated over N")
    add("--time", metavar="COLUMN", help="the rows' times, for --lags; several may share one")
    for side in ("above", "below"):
        bound = f"the true response is {side} the recorded one: at this limit, or by these flags"
        add(f"--censored-{side}", metavar="LIMIT_OR_COLUMN", help=bound)
    add("--event", metavar="COLUMN", help="1 where a survival time was seen, and 0 if censored")
    add("--resistant", action="store_true", help="set aside outliers in X that are off the line")
    add("--quantiles", metavar="TAUS", help="also fit these, as in 0.1,0.5,0.9")
    add("--level", type=float, default=0.95, help="the intervals' confidence level (0.95)")
    add("--seed", type=int, default=0, help="for the draws (0)")
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--plot", metavar="PNG", help="save coefficient and diagnostic plots")

    add = fit.add_argument_group("reading the file (detected where not given)").add_argument
    add("--encoding", help="such as utf-8 or cp1251")
    add("--delimiter", help="a character, or tab or space")
    add("--decimal", help="the decimal mark, . or ,")
    add("--thousands", help="the thousands separator")
    add("--header-row", metavar="N", type=int, help="the line of column names, from 1")
    add("--sheet", help="a workbook's sheet, by name or from 1")
    add("--na", metavar="TEXT", help="a spelling of missing; repeatable", **several)
    add("--categorical", metavar="COLUMN", help="labels; repeatable", **several)


def _add_study(study: argparse.ArgumentParser) -> None:
    add = study.add_argument
    add("config", metavar="CONFIG", help="a TOML file, such as configs/table1.toml")
    add("data", metavar="DATA", nargs="?", help="the file or folder, for a study that needs one")
    add("--data", dest="data_option", metavar="DATA", help="the same")
    add("--out", metavar="DIR", default="results", help="where the table and plot go (results)")
    add("--repetitions", metavar="N", type=int, help="in place of the config's")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="grr-jax", description="Generalized rank regression.")
    parser.add_argument("--version", action="store_true", help="and the ranking path in use")
    commands = parser.add_subparsers(dest="command")
    _add_fit(commands.add_parser("fit", help="fit a linear model to a file"))
    _add_study(commands.add_parser("study", help="run a study on simulated or real data"))
    return parser


def _run(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    if arguments.version:
        print(f"grr-jax {importlib.metadata.version('grr-jax')}, {ranking.backend()} ranking")
    elif arguments.command == "fit":
        from grr_jax._tables.command.fit import fit_file

        fit_file(arguments)
    elif arguments.command == "study":
        from grr_jax._tables.studies.run import run_study

        data = arguments.data or arguments.data_option
        run_study(arguments.config, data, arguments.out, arguments.repetitions)
    else:
        parser.error("give a command, fit or study")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a header's letters.
    parser = _parser()
    try:
        _run(parser, parser.parse_args(argv))
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, ModuleNotFoundError, MemoryError) as error:
        reason = str(error) or "There is not enough memory."
        print(f"grr-jax: error: {printable(reason)}", file=sys.stderr)
        return 1
    return 0


def command() -> NoReturn:
    """`main`, as a process of its own."""
    # The collector would otherwise walk all of JAX again in each later import, and at the end.
    gc.freeze()
    status = main()
    if status == _INTERRUPTED:  # A normal exit would wait for a program that could not be stopped.
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)
