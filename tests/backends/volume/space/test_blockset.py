from random import Random

import pytest

from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, each_block, runs_of


@pytest.mark.parametrize("seed", range(5))
def test_it_behaves_as_a_set_of_numbers(seed):
    random, blocks, model = Random(seed), BlockSet(), set()
    for _ in range(60):
        run = Run(random.randrange(30_000), random.choice([1, 1, 2, 17, 17, 300, 300, 4096]))
        numbers = set(each_block([run]))
        assert blocks.count(run) == blocks.add(run) == len(model & numbers)
        model |= numbers
    assert (len(blocks), list(blocks.runs())) == (len(model), runs_of(model))
    assert list(blocks.gaps(5, 25_000)) == runs_of(set(range(5, 25_000)) - model)
