"""Saved codes and drawings."""

import json
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx
import pytest

from shiftcast.codec.design import (
    DesignError,
    Network,
    combination,
    construct,
    draw,
    lift,
    load_code,
    save_code,
)
from support.networks import graph_of, random_network

FROZEN = Path(__file__).with_name("combination-v1.json")


def test_a_code_saved_in_version_1_still_carries_bytes():
    code = load_code(FROZEN)
    assert (code.block_length, code.degree) == (5, 1)
    assert code.carry([b"left", b"more"]) == {f"t{number}": [b"left", b"more"] for number in range(1, 7)}


def test_saving_and_loading_keeps_every_kernel(tmp_path):
    two = Network(graph_of("a-c b-c c-x c-y b-x a-y"), {"b": 1, "a": 1}, {"x": "a", "y": "ab"})
    mixed = lift(two, 5, {edge: dict.fromkeys(two.inputs(edge.tail), 6) for edge in two.edges})
    for code in (mixed, *(construct(random_network(seed)) for seed in range(10))):
        save_code(code, tmp_path / "code")
        loaded = load_code(tmp_path / "code")
        assert (loaded.network.edges, loaded.kernels, loaded.decoders) == (
            code.network.edges,
            code.kernels,
            code.decoders,
        )
    assert [path.name for path in tmp_path.iterdir()] == ["code"]


@pytest.mark.parametrize(
    ("where", "value", "cause"),
    [
        (["version"], 2, "version 2, and this release reads 1"),
        (["format"], "other", "not a saved code"),
        (["block_length"], 7, "primitive root"),
        (["block_length"], 10**30, "limited"),
        (["sources", 0, "units"], 10**9, "past the limit"),
        (["edges", 5, "kernels", 0, 1], "0x1", "receiver 't3', 't5', 't6' cannot decode"),
        (["edges", 5, "kernels", 0, 1], "0x20", "at most that many bits"),
        (["edges", 5, "kernels", 0, 0], 12, "does not enter"),
        (["edges", 5, "kernels", 0, 0], -1, "input's number"),
        (["edges", 5, "head"], "s", "cycle"),
        (["receivers", 0, "decoder"], [], "'t1' cannot decode"),
        (["receivers", 0, "decoder", 0, 0, 0], 2, "does not enter"),
        (["receivers", 0], None, "'node' is missing"),
    ],
)
def test_a_damaged_code_is_refused_with_the_cause(tmp_path, where, value, cause):
    document = part = json.loads(FROZEN.read_text())
    for step in where[:-1]:
        part = part[step]
    part[where[-1]] = value
    (tmp_path / "code").write_text(json.dumps(document))
    with pytest.raises(DesignError, match=cause):
        load_code(tmp_path / "code")


def texts(svg):
    return [each.text for each in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_the_drawing_shows_every_node_and_each_coded_edges_sum():
    assert {*combination(4, 2).nodes, "s#1 + s#2", "s#1·C + s#2"} <= set(texts(draw(load_code(FROZEN))))


def test_names_stay_text_in_the_drawing():
    names = ["<script>x</script>", '"&\x1b\ud800', "東京"]
    svg = draw(construct(Network.multicast(nx.path_graph(names, nx.DiGraph))))
    assert {names[0], '"&\\x1b\\ud800', names[2]} <= set(texts(svg.encode()))
