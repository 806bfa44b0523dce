"""What the server's users do, to both copies alike."""

from collections.abc import Callable
from random import Random

from support.rfdb import Record, edge, node

from .copies import Copies
from .reads import EDGE_TYPES, FILES, NAMES, NODE_TYPES, TAGS, read_tags

# With its weight among the steps of a history.
Action = tuple[int, Callable[[Copies, Random], None]]


def draw_nodes(copies: Copies, random: Random) -> list[Record]:
    """From so few names that many come twice, or return after their deletion. Some move to another file."""
    file_of = {name: FILES[number % len(FILES)] for number, name in enumerate(NAMES)}
    file_of[random.choice(NAMES)] = random.choice(FILES)
    file_of[NAMES[0]] = random.choice(FILES[:3])
    return [draw_node(copies, random, name, file_of[name]) for name in random.choices(NAMES, k=random.randint(1, 7))]


def draw_node(copies: Copies, random: Random, name: str, file: str) -> Record:
    copies.names_ever_in[file].add(name)
    return node(name, file, stamp=random.randrange(1000)) | {"nodeType": random.choice(NODE_TYPES)}


def draw_edges(copies: Copies, random: Random, nodes: list[Record]) -> list[Record]:
    """From nodes that exist. The server takes an edge from a deleted node only while a segment has a copy of that."""
    sources = [record["id"] for record in nodes]
    if random.random() < 0.5:
        sources += sorted(copies.plain.server.graph().files())
    return [
        edge(source, random.choice(NAMES[:3]), random.choice(EDGE_TYPES), stamp=random.randrange(1000))
        for source in random.choices(sources, k=random.randrange(9))
    ]


def draw_replaced_files(copies: Copies, random: Random) -> list[str]:
    """Files whose replacement does not depend on replaced copies.

    The server deletes each node of which any stored copy is in the file, along with the edges from it. So a file
    comes with those that its nodes have moved to, and not at all while a node that was deleted from it has edges.
    """
    server = copies.plain.server
    file_of = server.graph().files()
    files = [random.choice(FILES)]
    for file in files:
        for name in sorted(copies.names_ever_in[file]):
            if name in file_of and file_of[name] not in files:
                files.append(file_of[name])
            elif name not in file_of and server.call("getOutgoingEdges", id=name)["edges"]:
                return []
    copies.effects["file replaced"] += len(files)
    return files


def commit(copies: Copies, random: Random) -> None:
    replaced = draw_replaced_files(copies, random) if random.random() < 0.4 else []
    nodes = draw_nodes(copies, random)
    copies.write("commitBatch", changedFiles=replaced, nodes=nodes, edges=draw_edges(copies, random, nodes))
    copies.effects["commit with an id twice"] += len({record["id"] for record in nodes}) < len(nodes)


def remove_file(copies: Copies, random: Random) -> None:
    copies.write("commitBatch", changedFiles=draw_replaced_files(copies, random), nodes=[], edges=[])


def add(copies: Copies, random: Random) -> None:
    """Through the server's buffers. Until it has written them, a node that is added again shows its deleted copy."""
    nodes = draw_nodes(copies, random)
    edges = draw_edges(copies, random, nodes)
    copies.write("addNodes", nodes=nodes)
    copies.write("addEdges", edges=edges)
    random.choice([flush, restart])(copies, random)


def delete_node(copies: Copies, random: Random) -> None:
    """The server deletes the edges from a node in one shard only. If the node has moved, its replaced copies decide
    in which, so those edges are deleted by name."""
    name = random.choice(NAMES)
    if sum(name in names for names in copies.names_ever_in.values()) > 1:
        for found in copies.plain.server.call("getOutgoingEdges", id=name)["edges"]:
            copies.write("deleteEdge", src=found["src"], dst=found["dst"], edgeType=found["edgeType"])
    copies.write("deleteNode", id=name)


def delete_edge(copies: Copies, random: Random) -> None:
    edges = copies.plain.server.call("getAllEdges")["edges"]
    keys = sorted((record["src"], record["dst"], record["edgeType"]) for record in edges)
    if keys:
        src, dst, kind = random.choice(keys)
        copies.write("deleteEdge", src=src, dst=dst, edgeType=kind)


def flush(copies: Copies, _: Random) -> None:
    copies.write("flush")


def tag(copies: Copies, random: Random) -> None:
    name = random.choice(TAGS)
    for copy in copies.both:
        version = copy.database.version()
        copy.server.call("tagSnapshot", version=version, tags={"tag": name})
        assert read_tags(copy.server)[name] == (version, True)
    copies.effects["tagSnapshot"] += 1


def restart(copies: Copies, _: Random) -> None:
    copies.stop()
    copies.effects["restart"] += 1


def back_up(copies: Copies, _: Random) -> None:
    copies.stop()
    for copy in copies.both:
        copy.backup.restore(copy.database)
    copies.effects["backup"] += 1


def restore(copies: Copies, _: Random) -> None:
    copies.stop()
    copies.is_folded = False
    for copy in copies.both:
        copy.database.restore(copy.backup)
    copies.effects["restore"] += 1


def on_one_copy(copies: Copies, random: Random, command: str, **arguments: object) -> None:
    """For a command whose result can differ without compactd's doing. Both copies go on from one such result."""
    copies.stop()
    copies.is_folded = False
    source, other = random.sample(copies.both, 2)
    source.server.call(command, **arguments)
    copies.stop()
    other.database.restore(source.database)


def commit_across_shards(copies: Copies, random: Random) -> None:
    """The server writes the shards of a commit in no fixed order, so chance decides which copy of an id it reads."""
    name = random.choice(NAMES)
    nodes = [draw_node(copies, random, name, file) for file in random.sample(FILES, 3)]
    on_one_copy(copies, random, "commitBatch", changedFiles=[], nodes=nodes, edges=draw_edges(copies, random, nodes))
    copies.effects["commit with an id in several files"] += 1


def own_compaction(copies: Copies, random: Random) -> None:
    """Whether it brings a deleted node back or undoes a move depends on the segments."""
    on_one_copy(copies, random, "compact")
    copies.effects["the server's compaction"] += 1


OPERATIONS: dict[str, Action] = {
    "commit": (30, commit),
    "commit across shards": (3, commit_across_shards),
    "remove a file": (3, remove_file),
    "add": (8, add),
    "delete a node": (8, delete_node),
    "delete an edge": (5, delete_edge),
    "flush": (6, flush),
    "tag": (4, tag),
    "restart": (2, restart),
    "back up": (4, back_up),
    "restore": (2, restore),
    "the server's compaction": (2, own_compaction),
}
