"""The `felod` command."""

import argparse
import contextlib
import importlib.resources
import io
import itertools
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import felod_dolfinx
from felod_dolfinx.command.case import Case
from felod_dolfinx.command.run import CaseRun
from felod_dolfinx.command.schema import Table
from felod_dolfinx.runtime.atomic import staged
from felod_dolfinx.runtime.environment import require_real_petsc
from felod_dolfinx.runtime.exceptions import FelodError, FelodWarning, InputError
from felod_dolfinx.runtime.parallel import from_root

SUMMARY_FORMAT = 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="felod", description="Solve rough diffusion problems by FE-LOD."
    )
    parser.add_argument("--version", action="version", version=felod_dolfinx.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve a case file, or an Eclipse deck")
    run.add_argument("case", type=Path, metavar="CASE.toml|MODEL.DATA")
    when = run.add_mutually_exclusive_group()
    when.add_argument(
        "--date", help="for a deck: take the wells of this date, such as 2001-06-30 or 'last'"
    )
    when.add_argument(
        "--in-time", action="store_true", help="for a deck: step through its whole schedule"
    )
    run.add_argument(
        "--ignore",
        metavar="NAME,...",
        help="for a deck or a MODFLOW model: run without these keywords, or without 'all' that "
        "would stop it",
    )
    demo = commands.add_parser(
        "demo", help="solve a packaged two-well case, and leave its file to edit"
    )
    for command in (run, demo):
        command.add_argument(
            "--out",
            type=Path,
            default=Path("felod-results"),
            metavar="DIR",
            help="the folder for the results (default: %(default)s)",
        )
        command.add_argument(
            "--reference",
            action="store_true",
            help="also solve the fine problem, and report the errors",
        )
    return parser


def _place_demo(folder: Path) -> Path:
    """Copy the packaged case into the folder, beside any copy that the user has edited."""
    text = (importlib.resources.files(__package__) / "demo.toml").read_bytes()
    paths = (folder / (f"demo-{n}.toml" if n > 1 else "demo.toml") for n in itertools.count(1))
    path = next(path for path in paths if not path.exists() or path.read_bytes() == text)
    with staged(MPI.COMM_SELF, folder) as scratch:
        (scratch / path.name).write_bytes(text)
    return path


def _run(case: Case, folder: Path, reference: bool) -> Table:
    """Solve, write all files but the summary, and return that."""
    run = CaseRun(case, folder, reference=reference)
    # Matplotlib is loaded only now, which keeps it out of the peak of memory.
    from felod_dolfinx.command.report import write_results

    write_results(run, folder)
    return run.summary


def _add_flags(tables: Table, arguments: argparse.Namespace) -> None:
    """Put what the flags for a deck or a model say into the tables of a case."""
    if (arguments.date is not None or arguments.in_time) and "deck" not in tables:
        raise InputError("--date and --in-time are for a deck.")
    if arguments.date is not None:
        tables["deck"]["date"] = arguments.date
    if arguments.in_time:
        tables.setdefault("time", {})
    if arguments.ignore is not None:
        table: Table = tables.get("deck") or tables.get("coefficient") or {}
        if "file" not in table:
            raise InputError("--ignore is for a deck, or for a MODFLOW model as coefficient.file.")
        given = table.get("ignore", [])
        table["ignore"] = [*([given] if isinstance(given, str) else given), arguments.ignore]


def _execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    notes: list[str] = []

    def show(message: Warning | str, category: type, *_: object) -> None:
        if str(message) not in notes and issubclass(category, FelodWarning):
            notes.append(str(message))
            if comm.rank == 0:
                print(f"felod: warning: {message}", file=sys.stderr, flush=True)

    require_real_petsc()
    with warnings.catch_warnings(action="always", category=FelodWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        demo = arguments.command == "demo"
        path = from_root(comm, lambda: _place_demo(arguments.out)) if demo else arguments.case
        case = Case(path, comm, None if demo else lambda tables: _add_flags(tables, arguments))
        # No file replaces an earlier one until all are complete.
        with staged(comm, arguments.out, last="summary.json") as scratch:
            summary = {"format": SUMMARY_FORMAT} | _run(case, scratch, arguments.reference)
            summary |= {"read": case.read, "warnings": notes, "version": felod_dolfinx.__version__}
            from felod_dolfinx.command.report import table, write_summary

            from_root(comm, lambda: write_summary(summary, scratch))
    if comm.rank == 0:
        print(table(summary))
        print(f"\nResults are in {arguments.out}: see solution.png and summary.json.")
        if demo:
            print(f"Edit {path}, then: felod run {path}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 2 for bad input, or 3 if a solver fails."""
    comm = MPI.COMM_WORLD
    if isinstance(sys.stdout, io.TextIOWrapper):  # a well's name may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    with contextlib.ExitStack() as stack:
        if comm.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if comm.size == 1 else None
    try:
        _execute(arguments, comm)
    except FelodError as error:
        if comm.rank == 0:
            print(f"felod: error: {error}", file=sys.stderr, flush=True)
        comm.barrier()
        return 2 if isinstance(error, InputError) else 3
    except (KeyboardInterrupt, Exception) as error:  # this rank may be alone in it
        interrupted = isinstance(error, KeyboardInterrupt)
        cause = (
            "interrupted"
            if interrupted
            else "out of memory"
            if isinstance(error, MemoryError)
            else traceback.format_exc()
        )
        print(f"felod: {cause}", file=sys.stderr, flush=True)
        if comm.size > 1:
            comm.Abort(130 if interrupted else 1)
        return 130 if interrupted else 1
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
    return 0
