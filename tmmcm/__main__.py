"""`python -m tmmcm problem.yaml` samples a PEtab problem; `python -m tmmcm NAME`, an example."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

import tmmcm
from tmmcm.command import targets
from tmmcm.command.arguments import checked, is_petab, make_parser, sample_options
from tmmcm.command.outputs import report

_REFUSED, _INTERRUPTED = 2, 130


def _run(arguments: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    if is_petab(arguments.problem):
        target = targets.petab_problem(Path(arguments.problem), arguments.workers)
    else:
        target = targets.example(arguments.problem)
    key, began = jax.random.key(arguments.seed), time.perf_counter()
    try:
        # The summary repeats every warning.
        with warnings.catch_warnings(action="ignore", category=tmmcm.SamplingWarning):
            result = tmmcm.sample(key, **target, **sample_options(arguments))
    except BaseException as error:
        if draws_so_far := getattr(error, "partial_result", None):
            report(draws_so_far, time.perf_counter() - began, arguments.output, None)
        raise
    report(result, time.perf_counter() - began, arguments.output, arguments.plot)
    return 0 if result.converged else 1


def main(words: Sequence[str] | None = None) -> int:
    parser = make_parser()
    arguments = parser.parse_args(words)
    try:
        return _run(checked(arguments))
    except (ValueError, tmmcm.ModelError) as error:
        parser.exit(_REFUSED, f"{parser.prog}: error: {error}\n")
    except KeyboardInterrupt:
        advice = " The same command resumes the run." if arguments.checkpoint else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return _INTERRUPTED


if __name__ == "__main__":
    raise SystemExit(main())
