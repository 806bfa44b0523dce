"""The six conformance cases of DreamDB's specification 0021, section 8."""

from support import datasets, edits, reads
from support.binary import EXIT_REFUSED, report, run

ANCHORS = [anchor for batch in datasets.batches() for anchor in batch]
VECTORS = {anchor: datasets.vector(anchor) for anchor in ANCHORS}
QUERIES = [datasets.vector(n) for n in range(8)]


def answers(dataset):
    return [reads.nearest(dataset, query) for query in QUERIES]


def test_reads_over_several_buckets_match_brute_force(fragmented):
    expected = [reads.brute_force_nearest(VECTORS, query) for query in QUERIES]
    assert answers(fragmented.open()) == expected

    report("compact", fragmented.url, "--max-cells", 2)

    assert sorted(fragmented.cells().values()) == [1, 1, 4, 4]
    assert answers(fragmented.open()) == expected


def test_a_second_run_writes_nothing(fragmented):
    report("compact", fragmented.url)
    before = fragmented.contents()

    outcome = report("compact", fragmented.url)

    assert (outcome["manifest"], outcome["cells_compacted"], outcome["bytes_written"]) == (None, 0, 0)
    assert fragmented.contents() == before


def test_queries_give_the_same_answers_after_as_before(store):
    def all_answers():
        dataset = store.open()
        return (
            answers(dataset),
            reads.nearest(dataset, QUERIES[0], where_eq={"label": "cat"}),
            dataset.query_scalar("count", "<", 24),
            dataset.query_scalar("score", ">=", 0.0),
            dataset.query_scalar("note", "==", "émeu"),
            dataset.count(),
        )

    datasets.shuffled_anchors(store)
    before = all_answers()
    assert all(before)

    report("compact", store.url)

    assert store.worst_cell() == 1
    assert all_answers() == before


def test_fragments_from_different_spatial_indexes_are_refused(fragmented):
    cell = edits.swap_spatial_index(fragmented)
    tip = fragmented.tip()

    error = run("compact", fragmented.url, expect=EXIT_REFUSED).error

    assert cell in error
    assert "reindex" in error
    assert "branch" in error
    assert fragmented.tip() == tip


def test_an_anchor_with_two_vectors_is_refused(store):
    anchor = datasets.conflicting_anchor(store)
    [(cell, _)] = store.cells().most_common(1)
    tip = store.tip()

    error = run("compact", store.url, expect=EXIT_REFUSED).error

    assert str(anchor) in error
    assert cell in error.replace(str(anchor), "")
    assert store.tip() == tip


def test_a_read_that_spans_a_compaction_completes(fragmented):
    old_objects = fragmented.contents()
    del old_objects["refs/main"]
    expected = answers(fragmented.open())
    reader = fragmented.open()
    stream = reader.iter_stream(batch_size=5, channel_buffer=1)
    seen = list(next(stream)["_time_anchors"])

    assert report("compact", fragmented.url)["manifest"]

    seen += [anchor for batch in stream for anchor in batch["_time_anchors"]]
    assert sorted(seen) == ANCHORS
    assert answers(reader) == expected
    assert old_objects.items() <= fragmented.contents().items()
