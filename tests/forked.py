"""The command in a process of its own, forked from one that has already spent the seconds that its imports take."""

import multiprocessing
import os
import sys
from contextlib import contextmanager

import pytest

from pacer_graph.cli import main

shares_imports = pytest.mark.xdist_group("forked")

_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(["pytest", "pacer_graph.graph", "pacer_graph.cli.arguments"])


def _command(arguments, environment):
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["pacer", *arguments]
    main()


@contextmanager
def killed_afterwards(*arguments):
    process = _processes.Process(target=_command, args=[list(map(str, arguments)), dict(os.environ)])
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()
