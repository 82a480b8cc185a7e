import json
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

from shiftcast.codec.design import DesignError, Network, construct, read_graph
from shiftcast.codec.design.graphfiles import dot, graphml
from shiftcast.codec.design.saving import to_document
from shiftcast.node.lab.shapes import load_topology

WORDS = "hq-a hq-b a-c b-c c-d c-d a-Zürich d-Zürich b-oslo d-oslo"
EDGES = [tuple(word.split("-")) for word in WORDS.split()]
GRAPH = nx.MultiDiGraph(EDGES)
GRAPHML = "\n".join(nx.generate_graphml(GRAPH))
NODE_LINK = json.dumps(nx.node_link_data(GRAPH, edges="edges"), ensure_ascii=False, indent=1)
NUMBERS = {node: number for number, node in enumerate(GRAPH)}


def rows(pattern, edges=EDGES):
    return "".join(pattern.format(*edge) + "\n" for edge in edges)


def labelled():
    graph = nx.MultiDiGraph((f"n{NUMBERS[tail]}", f"n{NUMBERS[head]}") for tail, head in EDGES)
    nx.set_node_attributes(graph, {f"n{number}": node for node, number in NUMBERS.items()}, "name")
    return "\n".join(nx.generate_graphml(graph))


def numbered(kind=nx.MultiDiGraph):
    graph = kind((NUMBERS[tail], NUMBERS[head]) for tail, head in EDGES)
    nx.set_node_attributes(graph, dict(enumerate(GRAPH)), "label")
    return graph


def gml(directed):
    nodes = rows('node [ id {1} label "{0}" ]', NUMBERS.items())
    edges = rows("edge [ source {} target {} ]", numbered().edges())
    return f'Creator "yFiles"\ngraph\n[\ndirected {directed}\n{nodes}{edges}]'


def matrix(graph=GRAPH, zero="0"):
    return [[str(graph.number_of_edges(tail, head) or zero) for head in graph] for tail in graph]


def table(cells, separator=","):
    return "".join(separator.join(row) + "\n" for row in cells)


def named_matrix(corner, zero="0"):
    return [[*corner, *GRAPH], *([node, *row] for node, row in zip(GRAPH, matrix(zero=zero), strict=True))]


WITH_IDS = [(number, *edge) for number, edge in enumerate(EDGES, 1)]
WIDTHS = [(*edge, count) for edge, count in Counter(EDGES).items()]
WIDE = nx.DiGraph((tail, head, {"capacity": count}) for tail, head, count in WIDTHS)
CHAINS = "hq -> a -> c -> d -> Zürich\nhq -> b -> c -> d -> oslo\na -> Zürich; b -> oslo\n"

SAME = {
    "chains": CHAINS,
    "chains with a title": "Our network\n" + CHAINS.replace(" -> ", "→"),
    "fans": "hq -> a, b\n{a b} => c\nc --> d [capacity=2]\nZürich <- a, d\nb, d -> oslo\n",
    "adjacency list": "".join(f"{node}: {' '.join(b for a, b in EDGES if a == node)}\n" for node in GRAPH),
    "u,v": "u,v\n" + rows("{},{}"),
    "pandas": ",u,v\n" + rows("{},{},{}", WITH_IDS),
    "ids and long titles": "Link,From Site,To Site\n" + rows("L{},{},{}", WITH_IDS),
    "ids and ends": "Circuit;Site A;Site B;Owner\n" + rows("{};{};{};us", WITH_IDS),
    "ids and unknown titles": "Nr,von,nach\n" + rows("{},{},{}", WITH_IDS),
    "ids and no header": rows("link{} {} {}", WITH_IDS),
    "gephi": "Source,Target,Type,Id,Weight\n" + rows("{1},{2},Directed,{0},1.0", WITH_IDS),
    "capacities": "from,to,Capacity (units)\n" + rows("{},{},{}.0", WIDTHS),
    "rates": "from,to,bandwidth\n" + rows("{},{},{}000", WIDTHS),
    "networkx capacities": "\n".join(nx.generate_edgelist(WIDE)),
    "graphml capacities": "\n".join(nx.generate_graphml(WIDE)),
    "node-link capacities": json.dumps(nx.node_link_data(WIDE, edges="edges")),
    "gml capacities": "\n".join(nx.generate_gml(WIDE)),
    "matrix": table(named_matrix([""])),
    "matrix with blanks": "Links\n" + table(named_matrix(["from/to"], ""), ";"),
    "printed matrix": table(named_matrix([]), "  "),
    "matrix named on top": table([GRAPH, *matrix()]),
    "graphml with numbers": "\n".join(nx.generate_graphml(numbered())),
    "node-link with numbers": json.dumps(nx.node_link_data(numbered(), edges="edges")),
    "gml": gml(1),
    "dot": "/* ours */ digraph G\n{\n" + CHAINS + "}",
    "dot with everything": """strict digraph {
        node [shape=box]; top [label="hq"]; top -> {a; "b"} -> c:west; a -> c
        subgraph cluster_0 { edge [capacity=2]; c -> d }
        "Zürich" -> {a d} [dir=back]  // a comment -- with dashes
        {b d} -> oslo; oslo [label="\\N"]
    }""",
    "spaces": rows("  {}   {} "),
    "commas": rows("{}, {}"),
    "semicolons": rows("{};{};1,5"),
    "tabs": rows("{}\t{}"),
    "arrows": rows("{} -> {};"),
    "quotes": rows('"{}","{}"'),
    "another order": rows("{} {}", EDGES[::-1]),
    "header": "Source,Target\n" + rows("{},{}"),
    "columns swapped": "id;to;from;cable\n" + rows("7;{1};{0};fibre"),
    "unknown header": "von nach\n" + rows("{} {}"),
    "spreadsheet": "sep=;\n;Our network;\n;;\n;from;to\n" + rows(";{};{};") + ";;\n",
    "comments": "# a, b; c\n\n% more\n" + rows("{} {}  # why, though\n"),
    "decomposed accents": rows("{} {}").replace("ü", "u\u0308", 1),
    "networkx": rows("{} {} {{'weight': 1, 'colour': 'red'}}"),
    "graphml": GRAPHML,
    "graphml with labels": labelled(),
    "node-link": NODE_LINK,
    "pasted": f"```json\n// ours\n{NODE_LINK}\n```\n",
    "older node-link": NODE_LINK.replace('"edges"', '"links"'),
    "d3": json.dumps(
        {
            "nodes": [{"name": node} for node in GRAPH],
            "links": [{"source": NUMBERS[a], "target": NUMBERS[b]} for a, b in EDGES],
        }
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "graph").write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / "graph")

    return save


def code_of(graph):
    return to_document(construct(Network.multicast(graph)))


@pytest.mark.parametrize("form", SAME)
def test_every_form_of_a_graph_gives_the_same_code(saved, form):
    assert code_of(read_graph(saved(SAME[form]))) == code_of(GRAPH)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_encodings_and_line_ends_change_nothing(saved, encoding):
    for text in (SAME["header"], "<?xml version='1.0' encoding='utf-8'?>\n" + GRAPHML, NODE_LINK):
        for end in ("\r\n", "\r"):
            assert code_of(read_graph(saved(text.replace("\n", end).encode(encoding)))) == code_of(GRAPH)


@pytest.mark.parametrize(("declared", "encoding"), [("ISO-8859-1", "latin-1"), ("UTF-16", "utf-8")])
def test_xml_is_read_in_the_code_page_that_it_declares_unless_it_was_converted(saved, declared, encoding):
    text = f"<?xml version='1.0' encoding='{declared}'?>\n" + GRAPHML.replace("&#252;", "ü")
    assert "Zürich" in text
    assert code_of(read_graph(saved(text.encode(encoding)))) == code_of(GRAPH)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_of_a_few_bytes_is_not_taken_for_another_encoding(saved, encoding):
    assert list(read_graph(saved("a↔b\n".encode(encoding)))) == ["a", "b"]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["Łódź", "一宮"])
def test_utf_16_without_a_mark_may_begin_with_any_character(saved, encoding, name):
    assert list(read_graph(saved(f"{name} -> Oslo\n".encode(encoding)))) == [name, "Oslo"]


def test_marks_in_the_file_choose_the_source_and_the_receivers(saved):
    graph = GRAPH.copy()
    graph.add_nodes_from([("a", {"role": "Source"}), ("d", {"receiver": True})])
    for text in ("\n".join(nx.generate_graphml(graph)), json.dumps(nx.node_link_data(graph, edges="edges"))):
        network = Network.multicast(read_graph(saved(text)))
        assert (network.sources, network.receivers) == (("a",), ("d",))


def test_numbers_that_became_floats_are_the_same_nodes_and_other_look_alikes_get_a_note(saved):
    assert list(read_graph(saved("0,1.0\n1,2E+00\n2,1.10\n"))) == ["0", "1", "2", "1.10"]
    assert "'hq', 'HQ'" in read_graph(saved("hq,a\nHQ,a\n")).graph["notes"][0]


def test_weights_and_doubtful_headings_are_not_dropped_in_silence(saved):
    assert "taken as a heading" in read_graph(saved("source dest\nsource a\n")).graph["notes"][0]
    assert "unit capacity" in read_graph(saved("from,to,weight\na,b,2\n")).graph["notes"][0]
    assert "unit capacity" in read_graph(saved("0 1 5\n0 2 3\n1 2 4\n")).graph["notes"][0]
    assert "'b 2' are taken as names" in read_graph(saved("a -> b 2\nb -> c\n")).graph["notes"][0]


@pytest.mark.parametrize(
    "text",
    [
        rows("{} -- {}"),
        rows("{}--{}"),
        rows("{} - {}"),
        rows("{} <-> {}"),
        "Source,Target,Type\n" + rows("{},{},Undirected"),
        "from,to,directed\n" + rows("{},{},FALSE"),
        "graph {" + rows("{} -- {}") + "}",
        "digraph { edge [dir=both]\n" + rows("{} -> {}") + "}",
        gml(0),
        "\n".join(nx.generate_graphml(numbered(nx.MultiGraph))),
        table([GRAPH, *matrix(nx.MultiGraph(EDGES))]),
        "?SNDlib native format\nLINKS (\n" + rows(" L{} ( {} {} ) 0.00 0.00 1 ( )", WITH_IDS) + ")\n",
    ],
    ids=lambda text: text[:20],
)
def test_an_undirected_file_gives_an_undirected_graph(saved, text):
    graph = read_graph(saved(text))
    assert not graph.is_directed()
    assert sorted(map(sorted, graph.edges())) == sorted(map(sorted, EDGES))


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("0 -> 1 -> 3\n0 -> 2\n", [("0", "1"), ("0", "2"), ("1", "3")]),
        ("0,1,1\n0,0,1\n0,0,0\n", [("0", "1"), ("0", "2"), ("1", "2")]),
        ("0 1 5\n1 2 3\n2 3 1\n", [("0", "1"), ("1", "2"), ("2", "3")]),
        ("id,a,b\n1,0,1\n2,0,2\n3,1,2\n", [("0", "1"), ("0", "2"), ("1", "2")]),
        ("u,v\nv,w\n", [("u", "v"), ("v", "w")]),
        ("xn--a xn--b\n", [("xn--a", "xn--b")]),
        ("a - north,b -- south\n", [("a - north", "b -- south")]),
        ("link,from,to\na->b,a,b\n", [("a", "b")]),
        ('New York -> "a -> b, c"\n', [("New York", "a -> b, c")]),
    ],
)
def test_forms_that_look_alike_are_told_apart(saved, text, edges):
    assert sorted(read_graph(saved(text)).edges()) == edges


@pytest.mark.parametrize(
    ("capacities", "widths", "note"),
    [
        (["2", "4", ""], [2, 4, 1], "each 1 of capacity"),
        (["0", "1", "3"], [0, 1, 3], "each 1 of capacity"),
        (["2.5", "10", "7,5"], [1, 4, 3], "each 2.5 of capacity"),
        (["155", "622", "1e11"], [1, 4, 64], "each 155 of capacity is taken as one edge, rounding down"),
        (["10G", "2", "3"], [1, 1, 1], "'10G' is no plain number"),
        (["1,000", "2", "3"], [1, 1, 1], "'1,000' is no plain number"),
    ],
)
def test_capacities_become_parallel_edges_that_never_exceed_them(saved, capacities, widths, note):
    graph = read_graph(saved("from;to;capacity\n" + rows("s;{};{}", zip("abc", capacities, strict=True))))
    assert [graph.number_of_edges("s", node) for node in "abc"] == widths
    assert note in graph.graph["notes"][0]


def test_a_node_is_found_by_its_id_or_its_label(saved):
    graph = read_graph(saved("\n".join(nx.generate_graphml(numbered()))))
    network = Network.multicast(graph, NUMBERS["a"], [NUMBERS["oslo"], "Zürich"])
    assert (network.sources, network.receivers) == (("a",), ("Zürich", "oslo"))


def test_nodes_that_share_a_label_stay_apart(saved):
    assert list(read_graph(saved("digraph { 1 [label=x]; 2 [label=x]; 1 -> 2 -> 3 }"))) == [
        "x (1)",
        "x (2)",
        "3",
    ]


def test_the_sample_graph_needs_coding_for_three_units():
    network = Network.multicast(read_graph(Path(__file__).parents[3] / "examples/sites.dot"))
    assert (network.sources, len(network.receivers), len(network.units)) == (("Head office",), 3, 3)
    assert any(
        len(terms) > 1 for edge, terms in construct(network).kernels.items() if edge.tail == "Exchange"
    )


@pytest.mark.parametrize(
    ("start", "edge"),
    [
        ("", "a b\n"),
        ("", "a -> b -> c\n"),
        ("<graphml><graph>", "<edge/>"),
        ("graph [", " edge [ ]"),
        ("graph {", " a--b"),
    ],
)
def test_reading_stops_at_the_limit(saved, monkeypatch, start, edge):
    """A reader that went on would report the damage at the end."""
    for module in ("rows", "arrows", "records"):
        monkeypatch.setattr(f"shiftcast.codec.design.graphfiles.{module}.MAX_EDGES", 100)
    monkeypatch.setitem(graphml._LIMITS, "edge", 100)
    monkeypatch.setattr(dot, "MAX_TOKENS", 100)
    with pytest.raises(DesignError, match=r"limit .*100"):
        read_graph(saved(start + edge * (80 if "c" in edge else 200) + "<<"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("# nothing\n", "no edges"),
        ("s a\na\na t\n", "line 2 needs two nodes"),
        ("s a b\na t\n", "line 1 has the extra name 'b'"),
        ("source,target\nsource,a\na,target\n", "line 1 could be a header or an edge"),
        ("s a\na Zürich\n".encode("cp1252"), "line 2 is not UTF-8"),
        ("s,a\na,t\0\nt,u\n", "zero byte"),
        ("s,a\n#N/A,t\n", "line 2 needs two nodes"),
        ('s,"a\nb"\n', "line 1 opens a quote"),
        ("source,weight\na,1\n", "without two columns of nodes"),
        (b"PK\3\4", "workbook"),
        ("digraph G {\n a -> b\n}}\n b -> c", "not valid DOT, on line 3"),
        ("digraph G {\n a -> b\n b -- c }", "a digraph cannot have '--', as on line 3"),
        ("graph {a -- b} graph {c -- d}", "2 graphs"),
        ("graph " + "{" * 40 + "a -- b" + "}" * 40, "limit for DOT"),
        ("graph [\n node [ id 0 ]\n edge [ source 0 target 1 ] ]", "not valid GML: .*undefined target 1"),
        ("graph [ node 1 ]", "not valid GML"),
        ("graph [" + " a [" * 5000, "not valid GML"),
        ("*Vertices 2\n*Arcs\n1 2\n", "Pajek"),
        ("%%MatrixMarket matrix coordinate\n3 3 1\n1 2 1\n", "Matrix Market"),
        ("graph TD\n a --> b\n", "Mermaid"),
        ("0,1,1,0\n0,0,0,1\n0,0,0,1\n", "3 rows of 4 numbers"),
        ("n/a,1,1,0\n0,0,0,1\n0,0,0,1\n0,0,0,0\n", "line 1 has 'n/a' for a number"),
        ("Link,From Site\nL1,a\nL2,a\n", "without two columns of nodes"),
        ("Link,From Site,To Site\n", "no edges"),
        ("0 1 2\n1 3\n2 3\n", "line 1, .* may be a node with its neighbours"),
        ("1,0,1\n2,0,2\n3,1,3\n4,2,3\n", "first column counts the lines"),
        ("a -> b\nb ->\n", "line 2 needs two nodes"),
        ("a -> b\nb c\nc -> d\n", "line 2 needs two nodes and an arrow"),
        ("a -> b: 2\n", "may be a name and a weight"),
        ("a -> b, 2\nb -> c, 1\n", "may be a name and a weight"),
        ('{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b"}]}', "unknown node 'b'"),
        ('{"nodes": [\n{]', "line 2 is not valid JSON"),
        ("[" * 100_000, "nests too deeply"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>'.encode("utf-16"), "entities"),
        (GRAPHML[:300], "not valid XML"),
        ("<a>" * 1000, "levels of XML"),
        (b"a b\n" * (5 << 20), "16 MiB"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(saved, content, cause):
    with pytest.raises(DesignError, match=f"graph: .*{cause}"):
        read_graph(saved(content))


def test_a_topology_is_undirected_and_starts_at_the_source(saved):
    assert load_topology(saved("a b\nb c\nc a\nc s\nc s\n"), 8, 0) == [(0, 1), (1, 2), (1, 3), (2, 3)]
    assert load_topology(saved("hub,x\ny,hub\n"), 8, 0) == [(0, 1), (0, 2)]
    assert load_topology(saved("from,to,capacity\ns,a,0\na,b,9\n"), 8, 0) == [(0, 1), (1, 2)]
    with pytest.raises(ValueError, match="'x' has no path to the source"):
        load_topology(saved("s a\nx y\n"), 8, 0)
    with pytest.raises(ValueError, match="no topology or file"):
        load_topology("rign", 8, 0)
