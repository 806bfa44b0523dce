"""The jobs whose memory follows the size of an index or of a listing."""

from pathlib import Path

import synthetic
from budget import Job
from growth import REAL_CELLS

PACKS = 10


def _categories(root: Path, times: float) -> None:
    synthetic.categories(root, PACKS, round(2_000_000 * times))


def _numbers(root: Path, times: float) -> None:
    synthetic.unique_values(root, PACKS, round(50_000 * times))


def _strings(root: Path, times: float) -> None:
    synthetic.unique_values(root, PACKS, round(2_500 * times), text_bytes=1000)


def _index(root: Path, times: float) -> None:
    synthetic.paged(root, round(100_000 * times), REAL_CELLS)


def _objects(root: Path, times: float) -> None:
    synthetic.crowded(root, round(50_000 * times))


JOBS: list[Job] = [
    Job("Scalar merge, 2 million rows of 4 values", _categories, ("compact",)),
    Job("Scalar merge, 50,000 unique numbers", _numbers, ("compact",)),
    Job("Scalar merge, 2,500 unique strings of 1 kB", _strings, ("compact",)),
    Job("`verify`, 2 million rows of 4 values", _categories, ("verify",), changes_store=False),
    Job("`verify`, 50,000 unique numbers", _numbers, ("verify",), changes_store=False),
    Job("Merges in an index of 100,000 fragments", _index, ("compact",)),
    Job("Collection of 50,000 objects, half of them garbage", _objects, ("gc", "--delete", "--keep-since=0s")),
]
