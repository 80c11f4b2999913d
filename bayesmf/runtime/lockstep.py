"""The blocks of a split panel that one process holds. They take turns, from one sum to the next.

Each is a coroutine. With a thread for each, the C library would keep a pool of freed memory for each too.
"""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from greenlet import getcurrent, greenlet

from bayesmf.runtime.batches import Own, Tree
from bayesmf.runtime.progress import Progress
from bayesmf.runtime.shelf import Shelf
from bayesmf.runtime.split import Split
from bayesmf.runtime.threads import on_one_core

THREAD_NAME = "bayesmf block"
# A call to a host returns after so many seconds at most, so that it can be stopped.
LONGEST_CALL = 0.5
# Checkpoints take at most this share of the time.
CHECKPOINT_SHARE = 0.1


class Member(NamedTuple):
    number: int
    side: int | None  # None for a panel of one block
    labels: int
    all_labels: int
    folder: Path  # for checkpoints
    checkpoint_seconds: float
    shelf_bytes: int  # about what it would take on disk; 0 to hold it in memory


class BlockSplit(Split):
    leg = 25
    exchange: Callable[[list[Tree]], Tree]

    def __init__(self, member: Member, shelves: str | None) -> None:
        self.member, self.side, self.generation = member, member.side, 0
        self.shelf = Shelf(shelves, 2 * member.shelf_bytes) if member.shelf_bytes else None
        self.due = time.monotonic() + member.checkpoint_seconds

    def total(self, part: Own) -> Own:
        if self.side is None:
            return part
        parcel = [part]
        del part  # or all blocks' parts would wait in memory together
        return self.exchange(parcel)

    def mean(self, part: Own) -> Own:
        return self.total(jax.tree.map(lambda own: own * (self.member.labels / self.member.all_labels), part))

    def joined(self, part: np.ndarray, axis: int) -> np.ndarray:
        parts = dict(self.total([(self.member.number, part)]))
        return np.concatenate([parts[number] for number in sorted(parts)], axis)

    def whole(self, count: int) -> int:
        return count * self.member.all_labels // self.member.labels

    def own(self, rng: np.random.Generator) -> np.random.Generator:
        return (
            rng
            if self.side is None
            else np.random.default_rng([int(rng.integers(2**63)), self.member.number])
        )

    def kept(self, value: Own) -> Own:
        return self.shelf.keep(value) if self.shelf else value

    def checkpoint(self, state: object) -> None:
        """The sum shows that every block has written the last one, so the one before that can go."""
        if not self.total(int(time.monotonic() >= self.due)):
            return
        began = time.monotonic()  # after the sum, or each block would count its wait for all the others
        self._file(self.generation - 1).unlink(missing_ok=True)
        self.generation += 1
        with (draft := self._file(self.generation).with_suffix(".tmp")).open("wb") as file:
            pickle.dump(state, file, pickle.HIGHEST_PROTOCOL)
        draft.replace(self._file(self.generation))
        taken = time.monotonic() - began
        self.due = time.monotonic() + (
            self.member.checkpoint_seconds
            and max(self.member.checkpoint_seconds, self.total(taken) / CHECKPOINT_SHARE)
        )

    def resumed(self) -> Any:
        written = [int(path.stem) for path in self._file(0).parent.glob("*.pickle")]
        self.generation = min(self.total([max(written, default=0)]))
        self._file(self.generation + 1).unlink(missing_ok=True)
        self.due = time.monotonic() + self.member.checkpoint_seconds
        return self.kept(pickle.loads(self._file(self.generation).read_bytes())) if self.generation else None

    def _file(self, generation: int) -> Path:
        folder = self.member.folder / f"checkpoints-{self.member.number}"
        folder.mkdir(exist_ok=True)
        return folder / f"{generation}.pickle"


class BlockProgress(Progress):
    stage: tuple[str, int | None] | None = None

    def restart(self, label: str, total: int | None = None) -> None:
        self.stage, self.steps = (label, total), 0


# It takes what the last program left of a block, and returns what to leave of it now, and a result.
Program = Callable[[Any, BlockSplit, Progress], tuple[Any, Any]]


# Dask leaves these two as they are, where it would look into tuples.
@dataclass(frozen=True)
class Order:
    """The first of a program names it and its blocks. Each later one brings the last sum."""

    program: Program | None = None
    members: Sequence[Member] = ()
    total: Tree = None


@dataclass(frozen=True)
class Answer:
    """It is not ``ready`` while the blocks are at work. They then give a sum, or end with results or an error."""

    ready: bool = True
    total: Tree = None
    results: dict[int, Any] | None = None
    error: BaseException | None = None
    progress: tuple[str, int | None, int] | None = None


class _Turns:
    """A block's program, as a coroutine on one of the host's threads."""

    def __init__(self, program: Program, split: BlockSplit, left: dict[int, Any], lane: Executor) -> None:
        self.program, self.split, self.left, self.lane = program, split, left, lane
        self.bar = BlockProgress()
        self.coroutine: greenlet | None = None

    def start(self, total: Tree) -> Future[Answer]:
        return self.lane.submit(self._go_on, total)

    def _go_on(self, total: Tree) -> Answer:
        try:
            with jax.enable_x64(True), on_one_core():
                if self.bar.cancelled:
                    if self.coroutine:
                        self.coroutine.throw()
                    raise InterruptedError
                self.coroutine = self.coroutine or greenlet(self._run)
                reply = self.coroutine.switch([total])
                return reply if self.coroutine.dead else Answer(total=reply.pop())
        except Exception as error:
            return Answer(error=error)
        finally:
            if self.split.shelf:
                self.split.shelf.release()

    def _run(self, _: object) -> Answer:
        number, self.split.exchange = self.split.member.number, _exchange
        self.left[number], result = self.program(self.left.get(number), self.split, self.bar)
        return Answer(results={number: result})


def _exchange(parcel: list[Tree]) -> Tree:
    return getcurrent().parent.switch(parcel).pop()  # type: ignore[union-attr]


class Host:
    """So many ``threads`` run at once. ``shelves`` is a folder on this machine's own disk."""

    def __init__(self, threads: int, shelves: str | None = None) -> None:
        self.shelves, self.round = shelves, Future[Answer]()
        self.splits, self.left, self.turns = dict[int, BlockSplit](), dict[int, Any](), list[_Turns]()
        self.adder, *self.lanes = (ThreadPoolExecutor(1, THREAD_NAME) for _ in range(1 + threads))

    def advance(self, order: Order) -> Answer:
        if order.program is not None:
            self._stop()
            for member in order.members:
                split = self.splits.setdefault(member.number, BlockSplit(member, self.shelves))
                # A block keeps its thread, so its last program has stopped before this one starts.
                lane = self.lanes[list(self.splits).index(member.number) % len(self.lanes)]
                self.turns.append(_Turns(order.program, split, self.left, lane))
        for leaf in jax.tree.leaves(order.total):
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False  # the blocks share it
        self.round = self.adder.submit(_added_up, deque(own.start(order.total) for own in self.turns))
        return self.wait()

    def wait(self) -> Answer:
        answer = self.round.result() if wait([self.round], LONGEST_CALL).done else Answer(ready=False)
        bar = self.turns[0].bar
        return replace(answer, progress=bar.stage and (*bar.stage, bar.steps))

    def close(self) -> None:
        self._stop()
        for own in (self.adder, *self.lanes):
            own.shutdown(wait=False)
        self.splits, self.left, self.round = {}, {}, Future()

    def __del__(self) -> None:
        with suppress(RuntimeError):  # the interpreter is ending
            self.close()

    def _stop(self) -> None:
        """A block that is at work stops at its next sum or sweep."""
        turns, self.turns = self.turns, []
        for own in turns:
            own.bar.cancelled = True
            own.start(None)


def _added_up(turns: deque[Future[Answer]]) -> Answer:
    """Each part is dropped as soon as it is added."""
    return combined(turns.popleft().result() for _ in range(len(turns)))


def combined(answers: Iterable[Answer]) -> Answer:
    """In their order, so that the rounding does not depend on which came first."""
    so_far = next(answers := iter(answers))
    for answer in answers:
        if so_far.error or answer.error:
            so_far = Answer(error=so_far.error or answer.error)
        elif so_far.results is not None and answer.results is not None:
            so_far = Answer(results=so_far.results | answer.results)
        elif so_far.results is None and answer.results is None:
            so_far = Answer(total=added(so_far.total, answer.total))
        else:
            so_far = Answer(error=RuntimeError(OUT_OF_STEP))
    return so_far


def added(first: Tree, second: Tree) -> Tree:
    return tuple(map(added, first, second)) if isinstance(first, tuple) else first + second


OUT_OF_STEP = (
    "The blocks of the panel did not arrive at the same shared parameters. Check that all workers have the same "
    "versions of bayesmf, NumPy and SciPy, and processors of one kind."
)
