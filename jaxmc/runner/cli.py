"""The command line."""

import argparse
import io
import pathlib
import sys
import traceback
from collections.abc import Sequence

import jax

from jaxmc.runner import cluster, config, interrupts, library, script, sweep
from jaxmc.runner.errors import blame, describe
from jaxmc.runner.folder import Folder
from jaxmc.runner.values import printable

FAILED, NOT_CERTIFIED = 1, 3


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxmc", description="Run sampling experiments from configs.")
    parser.add_argument("--version", action="version", version=f"jaxmc {cluster.version('jaxmc')}")
    parser.set_defaults(traceback=False)
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="run a config, or go on with an unfinished run")
    run.add_argument("config", help="a TOML file, or the name of a shipped config")
    run.add_argument("--out", type=pathlib.Path, metavar="DIR", help="default: results/NAME")
    run.add_argument("--check", action="store_true", help="validate; draw and write nothing")
    run.add_argument("--traceback", action="store_true", help="show the traceback of an error")
    several = run.add_argument_group("several processes")
    several.add_argument(
        "--distributed",
        action="store_true",
        help="take the three settings below from the scheduler",
    )
    several.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    several.add_argument("--num-processes", type=int, metavar="N")
    several.add_argument("--process-id", type=int, metavar="I", help="from 0 to N - 1")

    commands.add_parser("list", help="list the shipped configs")

    copy = commands.add_parser("copy", help="copy a shipped config and its scripts, to edit them")
    copy.add_argument("name")
    copy.add_argument("folder", nargs="?", type=pathlib.Path, default=".", metavar="DIR")
    return parser


def _complain(message: str) -> None:
    print(f"jaxmc: error: {printable(' '.join(message.split()))}", file=sys.stderr)


def _run(arguments: argparse.Namespace) -> int:
    path = library.find(arguments.config)
    with blame(arguments.config):
        settings = config.load(path)
    peers = arguments.coordinator, arguments.num_processes, arguments.process_id
    if not arguments.check and (arguments.distributed or peers != (None, None, None)):
        # Watched apart from the run, because connecting installs a handler that swallows SIGTERM.
        with interrupts.watched():
            cluster.connect(*peers, settings.device)
    folder = Folder(arguments.out or pathlib.Path("results", path.stem))
    kind = script if settings.script else sweep
    with (
        interrupts.watched(),
        blame(arguments.config),
        cluster.devices(settings.device, settings.precision) as mesh,
    ):
        if arguments.check:
            print(f"{arguments.config} is valid: {kind.check(settings, mesh, folder)}.")
        elif complaint := kind.run(settings, mesh, folder):
            _complain(complaint)
            return NOT_CERTIFIED
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `jaxmc` command, and return its exit status.

    >>> main(["run", "no_such_config"])
    1
    """
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot encode must not cost the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if arguments.command == "run":
            return _run(arguments)
        if arguments.command == "list":
            print(library.listing())
        else:
            print(*library.copy(arguments.name, arguments.folder), sep="\n")
        return 0
    except Exception as error:
        if arguments.traceback:
            traceback.print_exc()
        _complain(describe(error))
        if jax.distributed.is_initialized():
            # An orderly exit would wait for the other processes, which may be waiting for this one.
            interrupts.exit_now(FAILED)
        return FAILED
