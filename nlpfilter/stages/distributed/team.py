"""The ranks of one solve: their messages, and how a failure on one ends all. The only MPI code.

No rank ever blocks inside MPI. It polls, so it hears of another's failure whatever it waits for.
"""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

_DATA, _ALARM = 0, 1
_EAGER_POLLS, _BUSY_POLLS, _NAP = 20, 2000, 1e-4
_LONGEST_MESSAGE = 2**30
"""In bytes. MPI counts with 32 bits."""
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


class RankError(RuntimeError):
    """Another rank has raised an exception. `rank` is its number."""

    rank: int


class Traffic(NamedTuple):
    """What one rank has sent, and how long it has waited."""

    reductions: int = 0
    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0


class Team:
    """A context that every rank enters. They all leave it normally, or all with an exception."""

    def __init__(self, comm: Any) -> None:
        self._mpi: Any = sys.modules.get("mpi4py.MPI")
        if self._mpi is None or not isinstance(comm, self._mpi.Intracomm) or not comm:
            raise TypeError(
                f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, but is {comm!r}"
            )
        self._given, self.rank, self.size = comm, comm.rank, comm.size
        self._reductions = self._messages = self._bytes = 0
        self._seconds = 0.0
        self._sending: list[Any] = []
        self._receiving: list[Any] = []
        self._heard: RankError | None = None

    def __enter__(self) -> Self:
        self._comm = self._given.Dup()
        return self

    def __exit__(self, _kind: Any, error: BaseException | None, _traceback: Any) -> None:
        try:
            if error is None:
                self.everyones(np.zeros(1))
                return self._comm.Free()
        except RankError:
            pass
        # The communicator is not freed: a later one could inherit a stray message.
        self._end(None if self._heard else error)
        if self._heard:
            raise self._heard from None
        if error and self.size > 1:
            error.add_note(f"on rank {self.rank}")

    @property
    def has_failed_elsewhere(self) -> bool:
        return self._heard is not None

    @property
    def traffic(self) -> Traffic:
        return Traffic(self._reductions, self._messages, self._bytes, self._seconds)

    def exchange(self, sent: Mapping[int, np.ndarray], received: Mapping[int, np.ndarray]) -> None:
        """Send each array to its rank, and fill each of the others from its rank."""
        if self._heard:
            raise self._heard
        comm, began = self._comm, time.perf_counter()
        self._receiving = [comm.Irecv(part, rank, _DATA) for rank, part in _parts(received)]
        # A copy, since after a failure the message may outlive native code's memory.
        self._sending = [comm.Isend(part.copy(), rank, _DATA) for rank, part in _parts(sent)]
        requests, polls = self._receiving + self._sending, 0
        while not self._mpi.Request.Testall(requests):
            if (polls := polls + 1) > _EAGER_POLLS:
                self._listen()
                _give_way() if polls < _BUSY_POLLS else time.sleep(_NAP)
        self._messages += len(sent)
        self._bytes += sum(array.nbytes for array in sent.values())
        self._seconds += time.perf_counter() - began

    def everyones(self, own: np.ndarray) -> np.ndarray:
        """Every rank's array, stacked. Each round doubles what a rank knows (Bruck et al.)."""
        self._reductions += 1
        rank, size, count = self.rank, self.size, 1
        known = np.empty((size, *own.shape), own.dtype)
        known[0] = own
        while count < size:
            more = min(count, size - count)
            self.exchange(
                {(rank - count) % size: known[:more]},
                {(rank + count) % size: known[count : count + more]},
            )
            count += more
        return np.concatenate([known[size - rank :], known[: size - rank]])

    def everyones_objects(self, own: Any) -> list[Any]:
        packed = np.frombuffer(pickle.dumps(own), np.uint8)
        longest = self.everyones(np.array(len(packed))).max()
        padded = self.everyones(np.pad(packed, (0, longest - len(packed))))
        return [pickle.loads(each.tobytes()) for each in padded]

    def _listen(self) -> None:
        if message := self._comm.improbe(tag=_ALARM):
            rank, text = message.recv()
            self._heard = RankError(f"rank {rank} failed, so the solve has ended: {text}")
            self._heard.rank = rank
            raise self._heard

    def _end(self, error: BaseException | None) -> None:
        """Tell the others of an error, and take in all messages until nobody has one to send."""
        mpi, comm, status, sending = self._mpi, self._comm, self._mpi.Status(), self._sending
        for request in filter(None, self._receiving):
            request.Cancel()
        if error is not None:
            alarm = self.rank, " ".join("".join(traceback.format_exception_only(error)).split())
            sending += [comm.issend(alarm, r, _ALARM) for r in range(self.size) if r != self.rank]
        barrier = None
        while barrier is None or not barrier.Test():
            if message := comm.Improbe(status=status):
                message.Recv(bytearray(status.Get_count()))
            elif barrier is None and mpi.Request.Testall(sending + self._receiving):
                barrier = comm.Ibarrier()
            else:
                time.sleep(_NAP)


def _parts(arrays: Mapping[int, np.ndarray]) -> list[tuple[int, np.ndarray]]:
    flat = [(rank, array.reshape(-1).view(np.uint8)) for rank, array in arrays.items()]
    return [
        (rank, array[at : at + _LONGEST_MESSAGE])
        for rank, array in flat
        for at in range(0, len(array), _LONGEST_MESSAGE)
    ]
