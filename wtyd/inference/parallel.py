"""Per-customer work shared out over processes and cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.progress import Progress

Columns = dict[str, Tensor]
"""Results by name, each with a first axis of customers."""

Item = TypeVar("Item")
Result = TypeVar("Result")
PIECE = 2**17


@dataclass(frozen=True)
class ProcessGroup:
    """The processes of one run, seen from one of them. All must make the same calls in the same order."""

    rank: int = 0
    size: int = 1
    device: str = "cpu"
    cores: int = field(default_factory=torch.get_num_threads)
    progress: Progress = field(default_factory=Progress)
    """Where long work reports that it is moving."""

    @property
    def threads(self) -> int:
        """An accelerator is fed by one thread."""
        return self.cores if self.device == "cpu" else 1

    def alone(self) -> "ProcessGroup":
        """This process by itself, for work that the others have no share in."""
        return replace(self, rank=0, size=1)

    def map(self, work: Callable[[Histories], Columns], histories: Histories, worth_threads: int = 512) -> Columns:
        """Run `work` once on each distinct history. Every process gets all the results, on the CPU."""
        distinct, place = histories.distinct()
        threads = self.threads if len(distinct) > worth_threads else 1
        workers = self.size * threads
        rounds = -(-(len(distinct) + len(distinct.gaps) // 16) // (workers * PIECE))
        count = min(workers * rounds, len(distinct))
        pieces = [torch.arange(first, len(distinct), count) for first in range(count)]

        def run(rows: Tensor) -> Columns:
            with torch.no_grad(), torch.autocast(torch.device(self.device).type, enabled=False):
                results = work((distinct[rows] if count > 1 else distinct).to(self.device))
            return {"row": rows} | {name: values.cpu() for name, values in results.items()}

        with one_thread(), ThreadPoolExecutor(threads) as pool:
            done = self.gather(list((pool.map if threads > 1 else map)(run, pieces[self.rank :: self.size])))
        order = torch.cat([piece.pop("row") for piece in done]).argsort()[place] if count > 1 else place
        return {
            name: torch.cat([piece[name] for piece in done]).index_select(0, order) for name in done[0] if name != "row"
        }

    def threaded(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`work` on each item, over this process's cores."""
        if min(self.threads, len(items)) < 2:
            return [work(item) for item in items]
        with ThreadPoolExecutor(self.cores) as pool:
            return list(pool.map(work, items))

    def side_by_side(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """As `threaded`, for work that may `gather`. Several processes take the items in turn, and so keep in step."""
        return self.threaded(work, items) if self.size == 1 else [work(item) for item in items]

    @contextmanager
    def in_background(self, work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
        """Start `work` on a spare core, and yield what waits for its result. Without one, that does the work itself.

        Several processes have none to spare, since the work may `gather`.
        """
        if self.size > 1 or self.threads < 2:
            yield work
            return
        with one_thread(), ThreadPoolExecutor(1) as pool:
            yield pool.submit(work).result

    def gather(self, own: list[Item]) -> list[Item]:
        """Every process's items, in order of rank."""
        if self.size == 1:
            return own
        shares: list[list[Item]] = [[] for _ in range(self.size)]
        dist.all_gather_object(shares, own)
        return [item for share in shares for item in share]


def fill_rows(columns: Columns, rows: Tensor, results: Columns, customers: int) -> None:
    """Put one group's `results` at its `rows`, making each column when it is first met."""
    for name, values in results.items():
        if name not in columns:
            columns[name] = values.new_empty(customers, *values.shape[1:])
        columns[name].index_copy_(0, rows, values.to(columns[name].dtype))


@contextmanager
def one_thread() -> Iterator[int]:
    """Stop torch from sharing out single operations, and yield how many threads it had.

    Ours are too small to gain from that, and its threads spin while they wait: one other busy process
    makes a fit twenty times slower.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)
