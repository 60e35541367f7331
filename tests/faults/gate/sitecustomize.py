"""On a command's PYTHONPATH, this holds its first process that reaches a chosen moment.

That process tells the test its id and waits, so a fault strikes at the same point in every run.
"""

import os
import socket
import sys


def _wait():
    try:
        os.close(os.open(os.environ["GATE_MARK"], os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return
    with socket.create_connection(("127.0.0.1", int(os.environ["GATE_PORT"]))) as test:
        test.sendall(b"%d\n" % os.getpid())
        test.recv(1)


def _replace(source, target, replace=os.replace):
    if os.environ["GATE_AT"] in str(target):
        _wait()
    replace(source, target)


if os.environ.get("GATE_AT") == "worker start":
    if "--multiprocessing-fork" in sys.orig_argv:
        _wait()
elif "GATE_AT" in os.environ:
    os.replace = _replace
