"""What the cluster's tests run on workers, which then need not import all that those tests do."""

import os
import signal
import time

from gpufair.runtime.errors import InputError


class DyingOnce:
    def __init__(self, marker, work):
        self.marker, self.work = marker, work

    def __call__(self, shared, item):
        try:
            self.marker.touch(exist_ok=False)
        except FileExistsError:
            return self.work(shared, item)
        die(shared, item)


def die(shared, item):
    os.kill(os.getpid(), signal.SIGKILL)


def refuse(shared, item):
    raise InputError(f"{shared} {item}")


def filler(_, size_bytes):
    return os.urandom(size_bytes)


def process_id(_, seconds):
    time.sleep(seconds)
    return os.getpid()


def random_token(_):
    return os.urandom(8)


def what_was_set_up(token, _):
    return token
