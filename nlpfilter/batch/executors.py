"""Where tasks run: on this machine, or on a Dask cluster. Both give rows as they finish."""

import os
import uuid
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from nlpfilter.batch.attempt import Task
from nlpfilter.batch.rows import Row
from nlpfilter.batch.worker import Pool

# In a Dask worker, the pool of each batch that it has served.
_pools: dict[str, Pool] = {}


def run_locally(tasks: Sequence[Task], jobs: int, pin: bool) -> Generator[Row, None, None]:
    """Each thread only watches a worker process. With `pin`, each job keeps to one core."""
    cores: Sequence[int | None] = sorted(os.sched_getaffinity(0)) if pin else [None] * jobs
    pools, threads = [Pool(core) for core in cores[:jobs]], ThreadPoolExecutor(jobs)
    free = deque(pools)

    def run(task: Task) -> Row:
        pool = free.pop()
        try:
            return pool.run(task)
        finally:
            free.append(pool)

    try:
        for future in as_completed([threads.submit(run, task) for task in tasks]):
            yield future.result()
    finally:
        for pool in pools:
            pool.close()
        threads.shutdown(cancel_futures=True)


def run_on_cluster(tasks: Sequence[Task], scheduler: str) -> Generator[Row, None, None]:
    """Each Dask thread watches a worker process, so a solve cannot take a Dask worker down."""
    try:
        import distributed
    except ImportError:
        raise ImportError("a scheduler needs Dask: install nlpfilter's `dask` extra") from None
    batch = uuid.uuid4().hex
    with distributed.Client(scheduler, set_as_default=False) as client:
        futures = {
            client.submit(
                _Remote(batch, task), key=f"nlpfilter-{batch}-{index}", priority=-index
            ): task
            for index, task in enumerate(tasks)
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    yield future.result()
                except distributed.KilledWorker:
                    problem, solver, _ = futures[future]
                    yield Row(problem, solver, "CRASHED", message="lost several Dask workers")
        finally:
            if client.status == "running":
                client.cancel(list(futures))
                client.run(_close_pool, batch, on_error="ignore")


class _Remote:
    """A task as one opaque call, since Dask would unpack it as an argument."""

    def __init__(self, batch: str, task: Task) -> None:
        self.batch, self.task = batch, task

    def __call__(self) -> Row:
        return _pools.setdefault(self.batch, Pool()).run(self.task)


def _close_pool(batch: str) -> None:
    _pools.setdefault(batch, Pool()).close()
