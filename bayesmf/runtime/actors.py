"""Running programs on all blocks of a split panel, with a Dask actor on each worker as their `Host`."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Future, get_worker

from bayesmf.runtime import waiting
from bayesmf.runtime.allocator import reusing_memory
from bayesmf.runtime.batches import Tree
from bayesmf.runtime.lockstep import Answer, Host, Member, Order, Program, combined
from bayesmf.runtime.progress import Progress
from bayesmf.runtime.threads import one_blas_thread

# In seconds: between checks that a silent worker is still there, and the wait for a lost one.
PATIENCE, RESTART = 2.0, 10.0
# The fit gives up after so many losses, unless it has run for so many checkpoints' time in between.
MOST_LOSSES, FORGIVING = 4, 10


class WorkerHost(Host):
    def __init__(self) -> None:
        worker = get_worker()
        super().__init__(worker.state.nthreads, worker.local_directory)
        self.settings = ExitStack()
        self.settings.enter_context(one_blas_thread())
        self.settings.enter_context(reusing_memory())

    def close(self) -> None:
        super().close()
        self.settings.close()


class _LostError(Exception):
    """Its argument is the worker's address."""


@dataclass
class _Post:
    future: Future
    actor: Any = None
    members: list[Member] = field(default_factory=list)


def run_in_lockstep(
    client: Client,
    members: Sequence[Member],
    placed: Callable[[list[Member], Member], Member],
    programs: tuple[Program, Program],
    bar: Progress,
) -> list[Any]:
    """The results of the second program, which goes on from what the first has prepared.

    ``placed`` says how a block is held beside those that its worker has already. If a worker is lost, only its blocks
    are prepared again, from the sums of the first time, and the second program starts again on all.
    """
    team, sums, prepared, losses = _Team(client, bar), list[Tree](), set[int](), 0
    try:
        while True:
            began = time.monotonic()
            try:
                team.place(members, placed)
                if waiting := {own.number for own in members} - prepared:
                    team.run(programs[0], waiting, sums)
                    prepared |= waiting
                results = team.run(programs[1], prepared, None)
                return [results[own.number] for own in members]
            except _LostError as lost:
                lasted = time.monotonic() - began > FORGIVING * max(members[0].checkpoint_seconds, PATIENCE)
                losses = 1 if lasted and prepared else losses + 1
                if losses > MOST_LOSSES:
                    raise RuntimeError(
                        f"Workers were lost {losses} times in a row, most likely for lack of memory. Their logs say "
                        "why. Give them more memory, or y smaller chunks."
                    ) from lost
                prepared -= team.replace(lost.args[0])
    finally:
        team.close()


class _Team:
    def __init__(self, client: Client, bar: Progress) -> None:
        self.client, self.bar, self.posts = client, bar, dict[str, _Post]()
        self.shown: tuple[str, int | None, int] = "", None, 0

    def place(self, members: Sequence[Member], placed: Callable[[list[Member], Member], Member]) -> None:
        threads, held = (
            self.client.nthreads(),
            {own.number for post in self.posts.values() for own in post.members},
        )

        def load(address: str) -> float:
            return (
                sum(own.labels for own in self.posts[address].members) / threads[address]
                if address in self.posts
                else 0
            )

        for member in (own for own in members if own.number not in held):
            if (address := min(sorted(threads), key=load)) not in self.posts:
                future = self.client.submit(WorkerHost, actor=True, workers=[address], pure=False)
                self.posts[address] = _Post(future)
            self.posts[address].members.append(placed(self.posts[address].members, member))
        for address, post in self.posts.items():
            post.actor = post.actor or self._result(address, post.future)

    def run(self, program: Program, numbers: set[int], sums: list[Tree] | None) -> dict[int, Any]:
        """Sums that are in ``sums`` already are handed out as they are, and later ones are added to it."""
        chosen = {
            address: [own for own in post.members if own.number in numbers]
            for address, post in self.posts.items()
        }
        orders, count = {address: Order(program, own) for address, own in chosen.items() if own}, 0
        while (answer := self._round(orders)).results is None:
            if sums is not None and count == len(sums):
                sums.append(answer.total)
            orders = dict.fromkeys(orders, Order(total=answer.total if sums is None else sums[count]))
            count += 1
        return answer.results

    def replace(self, address: str) -> set[int]:
        """The blocks that were lost. Dask usually starts another worker within seconds."""
        wanted, post, began = len(self.posts), self.posts.pop(address), time.monotonic()
        self._dismiss(post)
        while (waited := time.monotonic() - began) < waiting.LAST_HOPE:
            others = self.client.nthreads()
            if (len(others) >= wanted and address not in others) or (others and waited > RESTART):
                return {own.number for own in post.members}
            time.sleep(0.2)
        raise RuntimeError(waiting.NO_WORKERS)

    def close(self) -> None:
        for post in self.posts.values():
            self._dismiss(post)

    def _round(self, orders: dict[str, Order]) -> Answer:
        calls = {address: self._call(address, "advance", order) for address, order in orders.items()}
        answers = list[Answer]()
        for address, call in calls.items():
            while not (answer := self._result(address, call)).ready:
                self._show(answer, not answers)
                call = self._call(address, "wait")
            self._show(answer, not answers)
            answers.append(answer)
        if (answer := combined(answers)).error:
            raise answer.error
        return answer

    def _call(self, address: str, method: str, *arguments: object) -> Any:
        try:
            with self.client.as_current():
                return getattr(self.posts[address].actor, method)(*arguments)
        except RuntimeError as error:
            raise _LostError(address) from error

    def _result(self, address: str, future: Any) -> Any:
        """A program's own errors come back as values, so any that is raised here is the worker's."""
        while True:
            try:
                with self.client.as_current():
                    return future.result(PATIENCE)
            except TimeoutError:
                if address not in self.client.nthreads():
                    raise _LostError(address) from None
            except Exception as error:
                raise _LostError(address) from error

    def _show(self, answer: Answer, is_first: bool) -> None:
        if is_first and answer.progress:
            if answer.progress[:2] != self.shown[:2] or answer.progress[2] < self.shown[2]:
                self.bar.restart(*answer.progress[:2])
                self.shown = *answer.progress[:2], 0
            self.bar.advance(answer.progress[2] - self.shown[2])
            self.shown = answer.progress

    def _dismiss(self, post: _Post) -> None:
        with suppress(Exception), self.client.as_current():  # its worker, or the whole cluster, may be gone
            post.actor.close().result(PATIENCE)
        with suppress(Exception):
            self.client.cancel([post.future], force=True)
