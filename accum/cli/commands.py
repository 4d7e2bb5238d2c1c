"""The commands, and the exit status of each way to end."""

import atexit
import gc
import io
import json
import os
import shlex
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import accum
from accum.cli.display import TerminalProgress
from accum.errors import AccumError, InputError, Interrupted
from accum.progress import Progress
from accum.redaction import redact
from accum.signals import deadline_after_signal

app = typer.Typer(
    help="Measure how exposed a model that learns from a stream is to accumulative poisoning.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
ConfigName = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A YAML file or a preset's name, such as demo.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted key.")
]
Address = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Join this Ray cluster. Default: RAY_ADDRESS."),
]
RetryFailed = Annotated[
    bool, typer.Option("--retry-failed", help="Run the trials that failed again.")
]


@contextmanager
def _resumable(folder: Path) -> Iterator[Progress]:
    command = shlex.join(["accum", *map(redact, sys.argv[1:])])
    advice = f"Interrupted. Finished trials are kept in {folder}. To resume:\n  {command}"
    try:
        with deadline_after_signal(advice), TerminalProgress() as progress:
            yield progress
    except KeyboardInterrupt:
        print(advice, file=sys.stderr)
        raise


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    from accum.config.loading import parse_overrides

    return parse_overrides(assignments or [])


def _print_version(asked: bool) -> None:
    if asked:
        print(f"accum {accum.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def sweep(
    config: ConfigName,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: runs/ and the config's name.")
    ] = None,
    trials: Annotated[
        int | None, typer.Option(metavar="N", help="Trials in all; more extend a sweep.")
    ] = None,
    assignments: Settings = None,
    address: Address = None,
    retry_failed: RetryFailed = False,
) -> None:
    """Search for the worst attack and confirm it. The same command resumes."""
    from accum.api.sweeping import default_folder
    from accum.cli.results import show_sweep
    from accum.evaluation.records import Summary

    folder = out or default_folder(config)
    with _resumable(folder) as progress:
        summary = accum.sweep(
            config,
            _overrides(assignments),
            out=folder,
            trials=trials,
            address=address,
            progress=progress,
            retry_failed=retry_failed,
        )
    show_sweep(Summary.model_validate(summary), folder)


@app.command()
def audit(
    config: Annotated[
        str,
        typer.Argument(metavar="CONFIG", help="A YAML file, a preset such as demo, or your data."),
    ],
    defences: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,…", help="Names, chains or module:Class. Default: the standard set."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: runs/NAME-audit.")
    ] = None,
    assignments: Settings = None,
    knowledge: Annotated[
        str | None,
        typer.Option(
            metavar="own|full",
            help="Judge only an ordinary participant, or only an insider. Default: both.",
        ),
    ] = None,
    effort: Annotated[
        int, typer.Option(metavar="N", help="Multiplies the trials, fresh seeds and horizon.")
    ] = 1,
    fail_above: Annotated[
        float | None, typer.Option(metavar="N", help="Exit 3 if a confirmed drop exceeds N points.")
    ] = None,
    address: Address = None,
    retry_failed: RetryFailed = False,
) -> None:
    """Try the standard attacks on each defence, and say which holds. The same command resumes."""
    from accum.api.auditing import default_folder
    from accum.auditing.summary import Audit
    from accum.cli.results import audit_status, show_audit

    folder = out or default_folder(config)
    with _resumable(folder) as progress:
        found = accum.audit(
            config,
            _overrides(assignments),
            defences=defences,
            out=out,
            knowledge=knowledge,
            effort=effort,
            fail_above=fail_above,
            address=address,
            progress=progress,
            retry_failed=retry_failed,
        )
    show_audit(result := Audit.model_validate(found), folder)
    raise typer.Exit(audit_status(result.defences, fail_above, result.control))


@app.command()
def run(
    config: ConfigName,
    assignments: Settings = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    save: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Export the models, the trigger and a picture."),
    ] = None,
) -> None:
    """Run one attack with the values under `attack`, without Ray."""
    from accum.cli.results import show_run
    from accum.evaluation.records import RunSummary

    # A user's model may print.
    with TerminalProgress() as progress, redirect_stdout(sys.stderr):
        figures = accum.run(config, _overrides(assignments), save=save, progress=progress)
    print(json.dumps(figures)) if as_json else show_run(RunSummary.model_validate(figures), save)


@app.command()
def check(config: ConfigName, assignments: Settings = None) -> None:
    """Validate a config and show its plan. Reads no dataset."""
    from accum.cli.results import plan_lines

    print("\n".join(plan_lines(accum.check(config, _overrides(assignments)))))


@app.command()
def doctor(
    config: Annotated[
        str | None, typer.Argument(metavar="[CONFIG]", help="Also time this config.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the sweep will be. Default: runs/.")
    ] = None,
    assignments: Settings = None,
    address: Address = None,
) -> None:
    """Check every node, GPU and store before a sweep, and estimate its hours."""
    from accum.cli.results import diagnosis_lines

    with TerminalProgress() as progress:
        diagnosis = accum.doctor(
            config, _overrides(assignments), out=out, address=address, progress=progress
        )
    print("\n".join(diagnosis_lines(diagnosis)))
    raise typer.Exit(0 if diagnosis["ok"] else 1)


@app.command()
def presets(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the presets and what each is for, or print one's YAML."""
    from accum.config.loading import preset_purpose

    found = accum.presets(name)
    if isinstance(found, str):
        print(found.rstrip("\n"))
    elif sys.stdout.isatty():
        width = max(map(len, found))
        print("\n".join(f"{each:<{width}}  {preset_purpose(each)}" for each in found))
    else:  # scripts read one name a line
        print("\n".join(found))


@app.command()
def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Default: DIR/report.html, or comparison.html."),
    ] = None,
) -> None:
    """Write the report of a sweep or an audit, or compare several sweeps."""
    print(accum.report(*folders, out=out))


@app.command()
def ui(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...")],
    port: Annotated[int, typer.Option(metavar="N")] = 5000,
) -> None:
    """Open the MLflow UI of a sweep or an audit on loopback, or compare several."""
    with TerminalProgress() as progress:
        accum.ui(folders, port, progress)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    atexit.register(gc.freeze)  # or Python spends seconds on freeing PyTorch's and Ray's modules
    sys.exit(_status())


def _status() -> int:
    try:
        command = typer.main.get_command(app)
        with command.make_context("accum", sys.argv[1:]) as context:
            command.invoke(context)
    except typer.Exit as exit:
        return exit.exit_code
    except KeyboardInterrupt as interrupt:
        return 128 + (interrupt.signal if isinstance(interrupt, Interrupted) else 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 1
    except Exception as error:
        return _explain(error)
    return 0


def _explain(error: Exception) -> int:
    if hasattr(error, "show") and hasattr(error, "exit_code"):  # a mistake in the command line
        usage = io.StringIO()
        error.show(usage)
        print(redact(usage.getvalue()), end="", file=sys.stderr)
        return int(error.exit_code)
    message = str(error)
    if os.environ.get("ACCUM_TRACEBACK"):
        message = traceback.format_exc()
    elif isinstance(error, OSError) and error.strerror:
        message = ": ".join(filter(None, [error.strerror, error.filename and str(error.filename)]))
    elif not isinstance(error, AccumError):
        message = f"{type(error).__name__}: {error} (ACCUM_TRACEBACK=1 shows where)"
    print(f"error: {redact(message)}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1
