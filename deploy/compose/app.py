"""An application that knows of one memcached, on its own loopback.

It reads and rewrites a set of keys for ever, and prints running totals once a second. A value is
the time of its write, so one from before the last acknowledged write shows as old.
"""

import itertools
import signal
import socket
import sys
import time
from typing import TextIO

ADDRESS = ("127.0.0.1", 11211)
KEYS = [f"app:{number}" for number in range(200)]


class App:
    def __init__(self) -> None:
        self.totals = dict.fromkeys(["hits", "misses", "errors", "old_values", "disconnects"], 0)
        self.acknowledged: dict[str, int] = {}
        self.next_report = 0.0

    def run(self) -> None:
        while True:
            try:
                with socket.create_connection(ADDRESS) as connection:
                    self.use(connection.makefile("rw", newline=""))
            except OSError:
                self.count("disconnects")
                time.sleep(1)

    def use(self, cache: TextIO) -> None:
        for key in itertools.cycle(KEYS):
            self.read(cache, key)
            self.write(cache, key)
            time.sleep(0.002)

    def read(self, cache: TextIO, key: str) -> None:
        match ask(cache, f"mg {key} v").split():
            case ["VA", _]:
                is_old = int(line(cache)) < self.acknowledged.get(key, 0)
                self.count("old_values" if is_old else "hits")
            case ["EN"]:
                self.count("misses")
            case _:
                self.count("errors")

    def write(self, cache: TextIO, key: str) -> None:
        value = time.monotonic_ns()
        if ask(cache, f"ms {key} {len(str(value))}\r\n{value}") == "HD":
            self.acknowledged[key] = value
        else:
            self.count("errors")

    def count(self, outcome: str) -> None:
        self.totals[outcome] += 1
        if time.monotonic() >= self.next_report:
            self.next_report = time.monotonic() + 1
            print(" ".join(f"{name}={total}" for name, total in self.totals.items()), flush=True)


def ask(cache: TextIO, request: str) -> str:
    cache.write(f"{request}\r\n")
    cache.flush()
    return line(cache)


def line(cache: TextIO) -> str:
    text = cache.readline()
    if not text:
        raise ConnectionError("the connection was closed")
    return text.rstrip()


if __name__ == "__main__":
    # Process 1 ignores a signal for which it has no handler.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    App().run()
