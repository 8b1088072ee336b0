"""Tool calls as other hosts stream them. They are model-written after bug reports and the hosts' docs."""

import json

import pytest

from tests.providers.host import chunk
from tests.providers.reading import read

PARIS = '{"city": "Paris"}'


@pytest.mark.parametrize(
    ("pieces", "arguments"),
    [
        (["{}", PARIS], {"city": "Paris"}),
        (["{}", PARIS[:5], PARIS[5:]], {"city": "Paris"}),
        ([PARIS, "{}"], {"city": "Paris"}),
        ([PARIS, PARIS], {"city": "Paris"}),
        ([PARIS[:5], PARIS[5:], PARIS.replace(" ", "")], {"city": "Paris"}),
        ([PARIS[:3], PARIS[:9], PARIS], {"city": "Paris"}),
        (["{}", PARIS[:3], PARIS[3:9], PARIS], {"city": "Paris"}),
        (['{"a":[1]}', '{"a":[1],"b":2}'], {"a": [1], "b": 2}),
        (["null"], {}),
        ([json.dumps(PARIS)], {"city": "Paris"}),
        (['{"a":', '{"a":1}}'], {"a": {"a": 1}}),
        (['{"a":', "{}", "}"], {"a": {}}),
        ([PARIS, '{"city": "Rome"}'], None),
        (["{}", PARIS[:9]], None),
    ],
)
def test_arguments_survive_placeholders_and_repeats(pieces, arguments):
    chunks = [chunk(tool_calls=[{"index": 0, "function": {"arguments": piece}}]) for piece in pieces]
    opening = chunk(tool_calls=[{"index": 0, "id": "a", "function": {"name": "weather"}}])
    blocks = [
        {"type": "content_block_delta", "index": 0, "delta": {"partial_json": piece}} for piece in pieces
    ]
    start = {"type": "content_block_start", "index": 0, "content_block": {"type": "tool_use", "input": {}}}
    deltas = [
        {"type": "response.function_call_arguments.delta", "output_index": 0, "delta": p} for p in pieces
    ]
    last = {
        "type": "response.completed",
        "response": {"output": [{"type": "function_call", "arguments": "{}"}]},
    }
    for reader in (
        read("responses", *deltas, last),
        read("chat_completions", opening, *chunks, chunk("tool_calls")),
        read("messages", start, *blocks, {"type": "message_stop"}),
    ):
        assert [call.arguments for call in reader.reply({}).answer.message.tool_calls] == [arguments]


HEAD, TAIL, CITY = PARIS[:5], PARIS[5:], {"city": "Paris"}
ONE, TWO = [("find", CITY)], [("find", CITY), ("book", CITY)]
# A piece is an index, an id, a name and arguments.
CHAT_CALLS = {
    "sent again": ([(0, "a", "find", PARIS), (0, "a", "find", PARIS)], ONE),
    "sent again under another index": ([(0, "a", "find", PARIS), (1, "a", "find", PARIS)], ONE),
    "filled in under another index": ([(0, "a", "find", "{}"), (1, "a", "find", PARIS)], ONE),
    "filled in without its id": ([(0, "a", "find", "{}"), (0, "", "find", HEAD), (0, "", "find", TAIL)], ONE),
    "a new id for each piece": ([(0, "a", "find", ""), (0, "b", "find", HEAD), (0, "c", "", TAIL)], ONE),
    "a new index for each piece": ([(0, "a", "find", ""), (1, "", "", HEAD), (2, "", "", TAIL)], ONE),
    "a name in pieces": ([(0, "a", "fi", ""), (0, "", "nd", PARIS)], ONE),
    "an empty piece": ([(0, "a", "find", PARIS), (1, "", "", "")], ONE),
    "one id for two tools": ([(0, "a", "find", PARIS), (0, "a", "book", PARIS)], TWO),
    "two equal calls": ([(0, "a", "find", "{}"), (0, "", "", PARIS), (0, "b", "find", PARIS)], ONE * 2),
    "told apart by id": ([(0, "a", "find", ""), (0, "b", "book", PARIS), (0, "a", "", PARIS)], TWO),
}


def calls(reader):
    return [(call.name, call.arguments) for call in reader.reply({}).answer.message.tool_calls]


@pytest.mark.parametrize(("pieces", "expected"), CHAT_CALLS.values(), ids=CHAT_CALLS)
def test_each_piece_finds_its_call(pieces, expected):
    chunks = (
        chunk(
            tool_calls=[{"index": index, "id": call_id, "function": {"name": name, "arguments": arguments}}]
        )
        for index, call_id, name, arguments in pieces
    )
    assert calls(read("chat_completions", *chunks, chunk("tool_calls"))) == expected


def item(name, arguments="", item_id=None):
    return {"type": "function_call", "id": item_id or name, "name": name, "arguments": arguments}


ADDED, DONE = "output_item.added", "output_item.done"
FIND, BOOK = item("find", PARIS), item("book", PARIS)
# The events, all under one index, and then the items that the last event lists.
RESPONSES_CALLS = {
    "arguments only when done": ([(ADDED, item("find")), ("function_call_arguments.done", PARIS)], [], ONE),
    "arguments only in the list": ([(DONE, item("find"))], [FIND], ONE),
    "listed at another place": ([(DONE, FIND)], [{"type": "reasoning"}, FIND], ONE),
    "a new id in each event": (
        [(ADDED, item("find", "", "a")), (DONE, FIND)],
        [item("find", PARIS, "b")],
        ONE,
    ),
    "two calls": ([(DONE, FIND), (DONE, BOOK)], [BOOK], TWO),
    "one call only in the list": ([(DONE, BOOK)], [FIND, BOOK], TWO),
}


@pytest.mark.parametrize(("events", "listed", "expected"), RESPONSES_CALLS.values(), ids=RESPONSES_CALLS)
def test_a_responses_call_is_read_once_from_wherever_it_is_whole(events, listed, expected):
    events = (
        {"type": f"response.{kind}", "output_index": 0, "item" if "item" in kind else "arguments": value}
        for kind, value in events
    )
    last = {"type": "response.completed", "response": {"output": listed}}
    assert calls(read("responses", *events, last)) == expected


@pytest.mark.parametrize(("second", "expected"), [("find", ONE), ("book", TWO)])
def test_blocks_under_one_index_are_told_apart_by_their_ids(second, expected):
    events = []
    for name in ("find", second):
        block = {"type": "tool_use", "id": name, "name": name, "input": {}}
        events.append({"type": "content_block_start", "index": 0, "content_block": block})
        events.append({"type": "content_block_delta", "index": 0, "delta": {"partial_json": PARIS}})
    assert calls(read("messages", *events, {"type": "message_stop"})) == expected
