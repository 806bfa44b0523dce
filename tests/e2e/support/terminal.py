"""Running the binary as if a person were watching."""

import os
import pty
import select
import termios
from contextlib import suppress

from .binary import Result, finish, start
from .wait import TIMEOUT_SECONDS


def run_on_terminal(*args: object) -> Result:
    """Runs the binary with standard error on a pseudo-terminal; `stderr` is all that was drawn there."""
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 120))
    drawn = b""
    try:
        with start(*args, env={"TERM": "xterm"}, stderr=device) as process:
            os.close(device)
            # Linux reports the end of a terminal's output as EIO.
            with suppress(OSError):
                while select.select([screen], [], [], TIMEOUT_SECONDS)[0] and (chunk := os.read(screen, 65536)):
                    drawn += chunk
            result = finish(process)
    finally:
        os.close(screen)
    return Result(result.code, result.stdout, drawn.decode())
