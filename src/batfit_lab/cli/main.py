"""`batfit-lab COMMAND ...`. Only the chosen command's module is imported."""

import atexit
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from batfit_lab.base.errors import InputError, Terminated, unknown_name
from batfit_lab.base.files import shipped_folder
from batfit_lab.base.version import __version__

COMMANDS = {
    "diagnose": ("FILE... [anode=X cathode=X]", "fit a cell's whole life: LLI and both LAMs"),
    "summarise": ("FILE...", "a row for each cycle: charge, energy, efficiency; with no fit"),
    "train": (
        "[-m] [RUN/config.yaml] [OPTION...]",
        "simulate what is not cached, train a network and test it",
    ),
    "infer": ("FILE... estimator=X", "read each cycle or piece on its own, with an estimator"),
    "design": (
        "life=X target=X | data=X",
        "the next test, the fastest charge, a network's protocol",
    ),
    "export": ("FOLDER [cycle=N]", "write a diagnosed cycle's cell as BPX, for PyBaMM"),
    "demo": ("", "diagnose a simulated life, train on it, and read a second cell"),
    "simulate": ("[OPTION...]", "make or resume a data set; also under mpiexec"),
    "preview": ("FILE... [OPTION...]", "see, before training, whether a prior covers your curves"),
    "checkup": ("FILE... cell=X", "fit slow curves for reference LLI and LAM"),
    "evaluate": ("estimator=X", "metrics, calibration and error maps on simulated curves"),
    "compare": ("RUN...", "training runs side by side: what differs, and their metrics"),
    "mcmc": ("[FILE...] surrogate=X", "the NUTS baseline"),
    "explain": ("[FILE...] estimator=X factor=NAME", "SHAP values along the curve"),
}
OBJECTS_BETWEEN_COLLECTIONS = 100_000  # at Python's 700, a fifth of a cold start is collecting
GROUPS = (
    "data",
    "model",
    "regime",
    "physics",
    "solver",
    "cell",
    "protocol",
    "prior",
    "noise",
    "logger",
)


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    # Idle OpenMP threads spin by default, which starves the working one if a core is busy.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python searches all of torch for garbage as it leaves
    try:
        if command in ("-h", "--help", "help"):
            print(_overview())
        elif command == "--version":
            print(f"batfit-lab {__version__}")
        elif command not in COMMANDS:
            raise unknown_name("command", command, COMMANDS)
        elif {"-h", "--help"} & set(rest):
            print(_help(command))
        else:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                for kind in (DeprecationWarning, PendingDeprecationWarning):  # among libraries
                    warnings.simplefilter("ignore", kind)
                importlib.import_module(f"batfit_lab.cli.{command}").main(rest)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"Error: {error}. Check the path, its permissions and the disk.", file=sys.stderr)
        return 1
    except Terminated:
        print("Terminated. The same command with the same out= resumes.", file=sys.stderr)
        return Terminated.CODE
    except KeyboardInterrupt:
        print(
            "Stopped. Simulation, training and sweeps resume with the same out=.", file=sys.stderr
        )
        return 128 + signal.SIGINT
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _overview() -> str:
    lines = [f"  {name:<9} {summary}" for name, (_, summary) in COMMANDS.items()]
    return "\n".join(
        [
            "Read a Li-ion cell's inner state from its voltage curves.\n",
            "usage: batfit-lab COMMAND [FILE...] [key=value...]\n",
            *lines,
            "\n`batfit-lab COMMAND --help` lists a command's options.",
        ]
    )


def _help(command: str) -> str:
    """A command's options are its configuration file, comments and all."""
    usage, summary = COMMANDS[command]
    conf = shipped_folder("conf")
    header, _, options = (conf / f"{command}.yaml").read_text("utf-8").partition("\n\n")
    text = f"usage: batfit-lab {command} {usage}\n\n{summary[0].upper()}{summary[1:]}.\n\n"
    for shared in ("matching", "reading"):  # the first includes the second
        if f"- {shared}" in header:
            header += (included := (conf / f"{shared}.yaml").read_text("utf-8"))
            options += included.rpartition("\n\n")[2]
    text += "Options, given as key=value or group.key=value:\n\n" + options.split("\nhydra:")[0]
    for group in GROUPS:
        if f"- {group}:" in header or ("- task" in header and group not in ("model", "logger")):
            names = ", ".join(sorted(path.stem for path in (conf / group).glob("*.yaml")))
            text += f"\n{group}= {names}"
    return text
