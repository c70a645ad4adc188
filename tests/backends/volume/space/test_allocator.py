"""The allocator against a set of block numbers, and the rule for reusing blocks."""

import random

import pytest

from backends.volume.space.allocator import Allocator
from backends.volume.space.runs import FreeSpace, Run, RunSet, gaps, runs_of


def each_block(runs):
    return [block for start, length in runs for block in range(start, start + length)]


@pytest.mark.parametrize("seed", range(5))
def test_free_space_behaves_as_a_set(seed):
    rng, space, model, taken = random.Random(seed), FreeSpace([Run(5, 500)]), set(range(5, 505)), []
    for _ in range(600):
        if taken and (rng.random() < 0.55 or not model):
            run = taken.pop(rng.randrange(len(taken)))
            space.release(run)
            model |= set(each_block([run]))
        else:
            count = rng.randint(1, min(len(model), 60))
            could_be_one_run = space.largest >= count
            runs = space.allocate(count, rng.randrange(505))
            assert len(set(each_block(runs)) & model) == len(each_block(runs)) == count
            assert len(runs) == 1 or not could_be_one_run
            model -= set(each_block(runs))
            taken += runs
        assert space.runs() == runs_of(model) == gaps(taken, 5, 505)
        assert space.blocks == len(model)


def test_a_file_grows_where_it_ends_and_otherwise_takes_the_best_fit():
    space = FreeSpace([Run(10, 4), Run(20, 100)])
    assert space.allocate(2, after=20) == [Run(20, 2)]
    assert space.allocate(2) == [Run(10, 2)]


def test_asking_for_more_than_there_is_takes_nothing():
    space = FreeSpace([Run(10, 4)])
    with pytest.raises(ValueError, match="4 are free"):
        space.allocate(5)
    assert space.runs() == [Run(10, 4)]


def test_a_block_is_reused_only_when_no_root_pin_or_reader_needs_it():
    blocks = Allocator(1000, [])
    blocks.retire(7, [Run(10, 1)])
    read = blocks.retire(7, [Run(20, 1)])
    read.readers = 1
    blocks.reclaim(7)
    assert blocks.free.runs() == [], "the root of epoch 6 still needs them"
    blocks.pin(6)
    blocks.reclaim(8)
    assert blocks.free.runs() == []
    blocks.unpin(6)
    blocks.reclaim(8)
    assert blocks.free.runs() == [Run(10, 1)]
    blocks.stop_reading(read)
    blocks.reclaim(8)
    assert blocks.free.runs() == [Run(10, 1), Run(20, 1)]


def test_a_set_of_runs_behaves_as_a_set_of_numbers():
    rng, runs, model = random.Random(1), RunSet([(3, 4), (5, 1), (7, 2), (20, 0)]), {*range(3, 9)}
    for _ in range(2000):
        run = Run(rng.randrange(40), rng.randrange(8))
        numbers = set(each_block([run]))
        assert runs.inside(run) == runs_of(numbers & model)
        assert runs.outside(run) == runs_of(numbers - model)
        assert (run.start in runs) == (run.start in model)
        adding = rng.random() < 0.5
        runs.add(run) if adding else runs.remove(run)
        model = model | numbers if adding else model - numbers
        assert list(runs) == runs_of(model)
