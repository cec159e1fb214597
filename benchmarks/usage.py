"""The time and memory that a job takes, in this process and those it started."""

import threading
import time

import psutil


class Usage:
    """A context that measures wall time, processor time and peak resident memory."""

    seconds = cpu_seconds = 0.0
    peak_bytes = 0

    def __enter__(self) -> "Usage":
        self._processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        self._finished = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()
        self.seconds, self.cpu_seconds = -time.perf_counter(), -self._cpu()
        return self

    def __exit__(self, *error: object) -> None:
        self.seconds += time.perf_counter()
        self.cpu_seconds += self._cpu()
        self._finished.set()
        self._watcher.join()
        # What is left can be sent to another process.
        del self._processes, self._finished, self._watcher

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} s of processor time, "
            f"peak memory {self.peak_bytes / 1e6:.0f} MB"
        )

    def _cpu(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self._processes)

    def _watch(self) -> None:
        while not self._finished.wait(0.02):
            resident = sum(process.memory_info().rss for process in self._processes)
            self.peak_bytes = max(self.peak_bytes, resident)
