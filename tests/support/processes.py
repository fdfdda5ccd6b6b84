"""Child processes that cannot outlive the test run, however it ends."""

import contextlib
import ctypes
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.waiting import PATIENCE, wait_until

CHECKOUT = Path(__file__).resolve().parents[2]
REDISPROXY = [sys.executable, str(CHECKOUT / "redisproxy.py")]

_PR_SET_PDEATHSIG = 1
_prctl = getattr(ctypes.CDLL(None), "prctl", None)  # Linux only


def spawn(command, output, file_limit=None, **options):
    """Start `command` as the leader of a process group, appending what it prints to `output`.

    Call it from the main thread: the kernel kills the child when the calling thread ends.
    `file_limit` is the child's (soft, hard) limit on open files.
    """

    def prepare():
        for number in (signal.SIGINT, signal.SIGHUP):  # ignored in a background job, or by nohup
            signal.signal(number, signal.SIG_DFL)
        if _prctl:
            _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if file_limit:
            resource.setrlimit(resource.RLIMIT_NOFILE, file_limit)

    with open(output, "ab") as sink:
        return subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=sink,
            stderr=sink,
            start_new_session=True,
            preexec_fn=prepare,
            **options,
        )


def kill_group(process):
    """Kill what `spawn` started, and its children."""
    if process.returncode is None:  # once reaped, its id may be somebody else's
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait(PATIENCE)


def is_running(pid):
    return _status(pid) not in (psutil.STATUS_ZOMBIE, psutil.STATUS_DEAD)


def freeze(pid):
    os.kill(pid, signal.SIGSTOP)
    wait_until(lambda: _status(pid) == psutil.STATUS_STOPPED, f"process {pid} is frozen")


def thaw(pid):
    os.kill(pid, signal.SIGCONT)


def title(pid):
    """The name that `ps` shows; empty once the process is gone."""
    try:
        return " ".join(psutil.Process(pid).cmdline()).strip()
    except psutil.NoSuchProcess:
        return ""


def memory(pid):
    """Resident bytes."""
    return psutil.Process(pid).memory_info().rss


def peak_memory(pid):
    """The most bytes that were ever resident, by the kernel's own record."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def _status(pid):
    try:
        return psutil.Process(pid).status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_DEAD
