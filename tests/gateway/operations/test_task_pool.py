"""Which pools hold a job back for a wave."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from gateway.locations.features import NFILE, STORE
from gateway.operations.task_pool import TaskPool


@pytest.mark.parametrize(
    ("features", "options", "waits"),
    [
        (STORE, {}, True),
        (NFILE, {}, True),
        (STORE, {"most": 32}, False),
        (replace(STORE, concurrency=64), {}, False),
    ],
)
async def test_a_lone_job_waits_only_in_a_wide_pool_and_is_done_by_the_end(
    features, options, waits
):
    done = []

    async def job():
        done.append(True)

    async with (pool := TaskPool(SimpleNamespace(features=features), **options)).running():
        await pool.start(job)
        await asyncio.sleep(0)
        assert bool(done) is not waits
    assert done == [True]
