"""The B+tree against a dictionary."""

import itertools
import random
import sys

import pytest

from backends.volume.page import BLOCK, CAPACITY, LARGEST_RECORD, NOWHERE, Node, block_of, matches
from backends.volume.tree.btree import PageMiss, Tree

EVERYTHING = b"", b"\xff" * 2000


class Paged:
    """A tree with a tiny cache, over a dictionary of pages."""

    def __init__(self):
        self.tree, self.pages, self.blocks = Tree(NOWHERE, 2), {}, itertools.count(1)

    def run(self, operation):
        while True:
            try:
                result = operation()
            except PageMiss as missing:
                self.tree.undo()
                for pointer in missing.pointers:
                    self.tree.remember(pointer, self.node(pointer))
            else:
                self.tree.keep()
                self.tree.trim_cache()
                return result

    def node(self, pointer):
        page = self.pages[block_of(pointer)]
        assert len(page) == BLOCK
        assert matches(pointer, page)
        return Node.decode(page)

    def commit(self):
        promised = self.tree.dirty
        assert (count := self.tree.balance()) <= promised
        root, pages, replaced = self.tree.seal(self.blocks)
        assert len(pages) == count
        self.pages.update(pages)
        for block in replaced:
            del self.pages[block]
        self.tree.unwritten = {}
        seen = []
        records = [] if root == NOWHERE else self.verify(root, *EVERYTHING, seen)[1]
        assert sorted(seen) == sorted(self.pages), "a page was leaked or is shared"
        return records

    def verify(self, pointer, low, high, seen):
        node = self.node(pointer)
        seen.append(block_of(pointer))
        assert 0 < node.size == node.measure() <= CAPACITY
        assert node.keys == sorted(set(node.keys))
        assert all(low <= key < high for key in node.keys[not node.leaf :])
        if node.leaf:
            return 0, list(zip(node.keys, node.values, strict=True))
        assert node.keys[0] == b""
        edges = itertools.pairwise([low, *node.keys[1:], high])
        below = [self.verify(c, *e, seen) for c, e in zip(node.values, edges, strict=True)]
        [depth] = {depth for depth, _ in below}
        return depth + 1, [record for _, records in below for record in records]


@pytest.mark.parametrize("seed", range(8))
def test_the_tree_behaves_as_a_sorted_dictionary(seed):
    rng, paged, model = random.Random(seed), Paged(), {}
    tree = paged.tree
    # Long shared prefixes make long separators, and so a deep tree from few keys.
    universe = [b"k" * rng.choice([0, 5, 700]) + rng.randbytes(2) for _ in range(400)]
    for step in range(500):
        growing = step % 250 < 150
        changes = []
        for key in rng.sample(universe, rng.choice([1, 3, 20])):
            size = rng.choice([0, 10, 200, LARGEST_RECORD - len(key)])
            changes.append((key, rng.randbytes(size) if rng.random() < 0.8 * growing else None))
        undone = rng.random() < 0.2

        def operation(changes=changes, undone=undone):
            for key, value in changes:
                tree.delete(key) if value is None else tree.put(key, value)
            if undone:
                tree.undo()

        paged.run(operation)
        if not undone:
            model = {k: v for k, v in (model | dict(changes)).items() if v is not None}
        low, high = sorted(rng.sample(universe, 2))
        limit, back = rng.choice([1, 7, 1000]), rng.random() < 0.5
        wanted = sorted(((k, v) for k, v in model.items() if low <= k < high), reverse=back)
        assert paged.run(lambda a=(low, high, limit, back): tree.scan(*a)) == wanted[:limit]
        assert paged.run(lambda low=low: tree.get(low)) == model.get(low)
        prefix = low[: -rng.choice([1, 2])] or b"k"
        first = min(((k, v) for k, v in model.items() if k.startswith(prefix)), default=None)
        assert paged.run(lambda prefix=prefix: tree.first(prefix)) == first
        if rng.random() < 0.15:
            assert paged.commit() == sorted(model.items())
    paged.run(lambda: [tree.delete(key) for key in model])
    assert paged.commit() == []
    assert paged.pages == {}


def test_keys_that_arrive_in_order_fill_their_pages():
    paged = Paged()
    paged.run(lambda: [paged.tree.put(n.to_bytes(8), bytes(88)) for n in range(4000)])
    paged.commit()
    assert len(paged.pages) == 4000 // (CAPACITY // 100) + 1


def test_one_change_rewrites_one_path():
    paged = Paged()
    paged.run(lambda: [paged.tree.put(n.to_bytes(8), bytes(88)) for n in range(20_000)])
    paged.commit()
    paged.run(lambda: paged.tree.put((7777).to_bytes(8), b"x" * 88))
    assert paged.tree.balance() == 3


def test_a_long_job_keeps_what_it_did_before_a_miss_and_none_of_the_step_that_missed():
    paged, keys = Paged(), [n.to_bytes(8) for n in range(400)]
    paged.run(lambda: [paged.tree.put(key, bytes(88)) for key in keys])
    paged.commit()
    paged.tree.trim_cache()
    steps, done = [], 0

    def step(key):
        steps.append(key)
        paged.tree.put(b"count", bytes(len(paged.tree.get(b"count") or b"") + 1))
        paged.tree.get(key)

    while done < len(keys):
        done += paged.run(lambda rest=keys[done:]: paged.tree.apply_until_miss(rest, step))
    assert len(paged.tree.get(b"count")) == 400
    assert len(steps) < 440


def test_a_record_too_large_for_a_page_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        Tree(NOWHERE, 2).put(b"k", bytes(LARGEST_RECORD))
    with pytest.raises(ValueError, match="does not fit"):
        Tree(NOWHERE, 2).update({b"k": bytes(LARGEST_RECORD)})


@pytest.mark.parametrize("seed", range(4))
def test_many_records_are_updated_together_and_undone_together(seed):
    rng, paged, model = random.Random(seed), Paged(), {}
    tree, keys = paged.tree, [b"k" * rng.choice([0, 300]) + rng.randbytes(2) for _ in range(600)]
    for deleting in 0, 0.2, 0.5, 0.9, 1, 0:
        root, sizes = tree.root, [0, 8, 90, 1000]
        changes = {
            key: None if rng.random() < deleting else rng.randbytes(rng.choice(sizes))
            for key in rng.sample(keys, 400)
        }
        paged.run(lambda changes=changes: (tree.update(changes), tree.undo()))
        assert (tree.root, tree.dirty, tree.replaced) == (root, 0, [])
        paged.run(lambda changes=changes: tree.update(changes))
        model = {key: value for key, value in (model | changes).items() if value is not None}
        assert paged.commit() == sorted(model.items())


@pytest.mark.parametrize("seed", range(6))
def test_a_range_is_deleted_by_changing_few_pages_and_undone_by_changing_none(seed):
    rng, paged = random.Random(seed), Paged()
    tree, model = paged.tree, {b"k" * 300 + rng.randbytes(3): bytes(400) for _ in range(1500)}
    paged.run(lambda: [tree.put(*record) for record in model.items()])
    while len(model) > 20:
        root, (low, high) = paged.commit() and tree.root, sorted(rng.sample(list(model), 2))
        extra = rng.sample(list(model), 5)

        def change(low=low, high=high, extra=extra):
            for key in extra:
                tree.put(key + b"+", bytes(1000))
            tree.delete_range(low, high)

        paged.run(lambda: (change(), tree.undo()))
        assert (tree.root, tree.dirty, tree.replaced) == (root, 0, [])
        paged.run(change)
        assert tree.dirty < 50
        model |= {key + b"+": bytes(1000) for key in extra}
        model = {key: value for key, value in model.items() if not low <= key < high}
        assert paged.commit() == sorted(model.items())


@pytest.mark.parametrize("seed", range(4))
def test_a_leaf_that_was_read_and_then_copied_is_never_read_again(seed):
    rng, paged = random.Random(seed), Paged()
    tree, model = paged.tree, {n.to_bytes(2): bytes(400) for n in range(150)}
    paged.run(lambda: [tree.put(*record) for record in model.items()])

    def operation(steps):
        seen = dict(model)
        for key, value in steps:
            assert tree.get(key) == seen[key]
            if value:
                tree.put(key, value)
                seen[key] = value
        return seen

    for _ in range(10):
        assert paged.commit() == sorted(model.items())
        keys = rng.choices(list(model), k=60)
        steps = [(key, rng.choice([None, rng.randbytes(400)])) for key in keys]
        model = paged.run(lambda steps=steps: operation(steps))


def test_a_commits_pages_are_freed_without_the_cycle_collector():
    tree = Tree(NOWHERE, 2)
    tree.update({n.to_bytes(2): bytes(400) for n in range(50)})
    tree.balance()
    pages, fresh = tree.seal(iter(range(100)))[1], []
    counts = sys.getrefcount(pages), sys.getrefcount(fresh)
    assert counts[0] == counts[1] and len(pages) > 1
