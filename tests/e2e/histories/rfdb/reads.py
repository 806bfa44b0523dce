"""What a history asks the server after each step.

Two kinds of read also show replaced copies of a record until it is compacted. A search by type or file lists a node
that had that type or file earlier, and a node's edges come with the metadata of an earlier write.
"""

from typing import Any

from support.rfdb import Record, Server, canonical

NAMES = [f"n{number}" for number in range(10)]
FILES = ["a/one.js", "a/two.js", "b/one.js", "c/é.js", "d/one.js", ""]
NODE_TYPES = ["FUNCTION", "CLASS", "http:route"]
EDGE_TYPES = ["CALLS", "READS", "contains"]
TAGS = ["first", "second", "third"]


def read_everything(server: Server, *, with_replaced_copies: bool) -> dict[str, Any]:
    """Every answer by its question. What stems from replaced copies is left out unless it is asked for."""
    nodes = server.call("queryNodes", query={})["nodes"]
    edges = server.call("getAllEdges")["edges"]
    answers: dict[str, Any] = {"queryNodes": canonical(nodes), "getAllEdges": canonical(edges)}
    for command in ("nodeCount", "edgeCount", "countNodesByType", "countEdgesByType"):
        answers[command] = server.call(command)
    calls = server.call("executeDatalog", source='found(X, Y) :- edge(X, Y, "CALLS").')["results"]
    answers["executeDatalog edge"] = sorted((call["bindings"]["X"], call["bindings"]["Y"]) for call in calls)

    def current(found: list[Record]) -> list[str]:
        if with_replaced_copies:
            return canonical(found)
        newest = {(edge["src"], edge["dst"], edge["edgeType"]): edge for edge in edges}
        return canonical(newest.get((edge["src"], edge["dst"], edge["edgeType"]), edge) for edge in found)

    for name in NAMES:
        answers[f"getNode {name}"] = server.call("getNode", id=name)
        answers[f"nodeExists {name}"] = server.call("nodeExists", id=name)
        answers[f"bfs {name}"] = sorted(server.call("bfs", startIds=[name], maxDepth=2, edgeTypes=[])["ids"])
        for command in ("getOutgoingEdges", "getIncomingEdges"):
            answers[f"{command} {name}"] = current(server.call(command, id=name)["edges"])
            answers[f"{command} {name} READS"] = current(server.call(command, id=name, edgeTypes=["READS"])["edges"])

    for field, values in (("nodeType", NODE_TYPES), ("file", FILES)):
        for value in values:
            found = server.call("queryNodes", query={field: value})["nodes"]
            matching = [node for node in found if with_replaced_copies or node[field] == value]
            answers[f"queryNodes {field} {value}"] = canonical(matching)
            others = set() if with_replaced_copies else {node["id"] for node in nodes if node[field] != value}
            for command, ids in search_ids(server, field, value).items():
                answers[f"{command} {field} {value}"] = sorted(found_id for found_id in ids if found_id not in others)
    return answers


def search_ids(server: Server, field: str, value: str) -> dict[str, list[str]]:
    ids = {"findByAttr": server.call("findByAttr", query={field: value})["ids"]}
    if field == "nodeType":
        ids["findByType"] = server.call("findByType", nodeType=value)["ids"]
        results = server.call("executeDatalog", source=f'found(X) :- node(X, "{value}").')["results"]
        ids["executeDatalog"] = [result["bindings"]["X"] for result in results]
    return ids


def read_tags(server: Server) -> dict[str, Any]:
    """The version of each tag, and whether the server can still load it.

    The copies cannot be compared in this: a fold is a version, and the server forgets tags by counting versions.
    """
    answers = {}
    for tag in TAGS:
        version = server.call("findSnapshot", tagKey="tag", tagValue=tag)["version"]
        if version is not None:
            answers[tag] = version, "error" not in server.ask("diffSnapshots", fromVersion=version, toVersion=version)
    return answers
