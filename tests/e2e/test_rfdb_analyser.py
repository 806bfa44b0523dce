"""A graph that Grafema's own analyser builds from compactd's source."""

import shutil

from support.binary import DELETE, KEEP_NOTHING, REPOSITORY, report, run
from support.rfdb import Database

# Both blocks get one id, so the analyser writes it twice in one commit.
TWO_BLOCKS = "struct Twice;\nimpl Twice {\n    fn first() {}\n}\nimpl Twice {\n    fn second() {}\n}\n"


def analyse_fold_and_compare(database, project, changed_files):
    with database.server() as server:
        assert server.analyse(project) == changed_files
        graph = server.graph()
    run("verify", database.url)

    result = report("compact", database.url)

    assert (result["nodes_merged"], result["edges_merged"]) == (len(graph.nodes), len(graph.edges))
    run("gc", database.url, *KEEP_NOTHING, *DELETE)
    run("verify", database.url)
    assert database.graph() == graph
    return graph


def test_a_fold_keeps_every_node_and_edge_of_full_and_incremental_analyses(tmp_path):
    project = tmp_path / "project"
    # One crate, because the analyser is slow.
    shutil.copytree(REPOSITORY / "policy/src", project / "policy")
    database = Database.create(tmp_path / "graph.rfdb")
    full = analyse_fold_and_compare(database, project, changed_files=len(list(project.rglob("*.rs"))))
    assert len(full.nodes) > 1000

    with (project / "policy/lib.rs").open("a") as source:
        source.write(TWO_BLOCKS)
    assert "Twice" in analyse_fold_and_compare(database, project, changed_files=1).files()

    (project / "policy/lib.rs").write_text("fn replacement() {}\n")
    files = analyse_fold_and_compare(database, project, changed_files=1).files()
    assert "replacement" in files
    assert "Twice" not in files
