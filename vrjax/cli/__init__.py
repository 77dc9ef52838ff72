"""The `vrjax` command."""

import os
import sys
import warnings
from collections.abc import Sequence

import jax

from vrjax.cli.arguments import make_parser
from vrjax.cli.output import note
from vrjax.cli.settings import configure_jax
from vrjax.engine.result import ConvergenceWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error is one line on standard error."""
    try:
        arguments = make_parser().parse_args(argv)
        if arguments.command != "check":  # which sets its own precision, and times the compiler
            configure_jax()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # each command words its own
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, as `head` has
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        note("interrupted.")
        return 130
    except OSError as error:
        note(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
        return 1
    except MemoryError as error:
        note(f"error: out of memory. {error}")
        return 1
    except (ValueError, TypeError, ImportError, jax.errors.JaxRuntimeError) as error:
        note(f"error: {error}")
        return 1
    return 0
