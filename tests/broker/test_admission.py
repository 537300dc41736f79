"""Who may say what, tried against our own broker on loopback."""

from contextlib import closing

import msgpack
import pytest
import zmq
from broker.harness import PATIENCE
from broker.wire import batch, bid, frame, message, quote

from gridbazaar.broker.connection import Link
from gridbazaar.broker.keys import Identity
from gridbazaar.common.errors import InputError
from gridbazaar.protocols.codec import FRAME_BURST, MAX_FRAME_BYTES, MAX_MESSAGE_BYTES, Welcome


def welcomed(link):
    while True:
        for found in link.receive(1):
            if isinstance(found, Welcome):
                return found.agents


def test_an_unknown_key_is_refused_in_the_handshake(exchange):
    stranger = exchange.connect(Identity.generate("ann"))
    stranger.send(frame("hello"))
    assert stranger.monitor.poll(PATIENCE * 1000)
    operator = exchange.join("operator")
    operator.send(frame("query"))
    assert operator.expect("report")["connected"] == ["operator"]
    link = Link(exchange.address, [Identity.generate("ann")], PATIENCE)
    with closing(link), pytest.raises(InputError, match="'ann': the broker does not know its key"):
        welcomed(link)


def test_a_peer_without_encryption_is_hung_up_on(exchange):
    plain = exchange.context.socket(zmq.DEALER)
    monitor = plain.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    plain.connect(exchange.address.endpoint)
    assert monitor.poll(PATIENCE * 1000)
    assert not plain.poll(1)


def test_a_key_speaks_only_for_its_owner_and_those_it_proves(exchange):
    operator, ann = exchange.join("operator"), exchange.connect(exchange.identities["ann"])
    ann.send(frame("hello", proofs={"bob": exchange.proof("ann"), "cy": exchange.proof("cy")}))
    assert ann.expect("error")["reason"] == "no valid proof for 'bob'"
    assert ann.expect("welcome")["agents"] == ["ann", "cy"]
    ann.send(batch(bid("ann"), bid("bob")))
    assert ann.expect("error")["reason"] == "this key cannot speak for 'bob'"
    assert operator.all_so_far() == []
    ann.send(batch(bid("ann"), bid("cy")))
    assert operator.expect("batch")["messages"] == [bid("ann"), bid("cy")]


def test_an_agent_sees_only_its_own_quotes(exchange):
    ann, bob, operator = exchange.join("ann"), exchange.join("bob"), exchange.join("operator")
    operator.send(batch(quote("ann")))
    operator.send(batch(quote("ann", 2), quote("bob", 2)))
    assert operator.expect("error")["code"] == "stale"
    assert [found["messages"] for found in ann.all_so_far()] == [[quote("ann")]]
    assert bob.all_so_far() == []


def nested(depth):
    return batch(bid("ann"))[:-1].replace(b"\x86\xa4type\xa3bid", b"\x87\xa4type\xa3bid") + (
        b"\x00\xa1x" + b"\x91" * depth + b"\x00"
    )


BAD_FRAMES = {
    "a quote for another": (lambda: batch(quote("bob")), "forbidden"),
    "a quote for itself": (lambda: batch(quote("ann")), "forbidden"),
    "a close": (lambda: batch(message("close", "bob", status="converged")), "forbidden"),
    "progress": (lambda: frame("progress", run="r", status="converged"), "forbidden"),
    "an error": (lambda: frame("error", code="unknown", reason="", agent="bob"), "forbidden"),
    "a query": (lambda: frame("query"), "forbidden"),
    "the operator as a guest": (lambda: frame("hello", proofs={"operator": b""}), "forbidden"),
    "another version": (lambda: msgpack.packb({"v": 2, "shape": "new"}), "version"),
    "no version": (lambda: msgpack.packb({"type": "ping"}), "malformed"),
    "not msgpack": (lambda: b"\xc1", "malformed"),
    "nothing": (lambda: b"", "malformed"),
    "a missing array": (lambda: batch(message("bid", "ann", power=-1)), "malformed"),
    "a ragged array": (lambda: frame("batch", arrays=[b"1"], messages=[bid("ann")]), "malformed"),
    "a long message": (
        lambda: batch(message("fault", "ann", reason="x" * MAX_MESSAGE_BYTES)),
        "oversized",
    ),
    "a long frame": (lambda: bytes(MAX_FRAME_BYTES + 1), "oversized"),
    "deep nesting": (lambda: nested(60_000), "oversized"),
}


def test_a_bad_frame_gets_an_error_and_reaches_nobody(exchange):
    ann, bob, operator = exchange.join("ann"), exchange.join("bob"), exchange.join("operator")
    for name, (make, code) in BAD_FRAMES.items():
        ann.send(make())
        assert ann.expect("error")["code"] == code, name
    ann.socket.send_multipart([batch(bid("ann")), b"more"])
    assert ann.expect("error")["code"] == "malformed"
    assert operator.all_so_far() == bob.all_so_far() == []
    ann.send(nested(32))
    assert operator.expect("batch")["messages"][0]["agent"] == "ann"


def test_a_flood_is_cut_off_and_the_others_carry_on(exchange):
    ann, bob, operator = exchange.join("ann"), exchange.join("bob"), exchange.join("operator")
    for _ in range(5 * FRAME_BURST):
        ann.send(frame("ping"))
    while (found := ann.receive())["type"] != "error":
        pass
    assert found["code"] == "rate"
    bob.send(batch(bid("bob")))
    assert operator.expect("batch")["messages"] == [bid("bob")]


def test_answers_to_requests_are_never_a_flood(exchange):
    ann, operator = exchange.join("ann"), exchange.join("operator")
    count = 3 * FRAME_BURST
    operator.send(batch(*(quote("ann", number) for number in range(count))))
    for request in ann.expect("batch")["messages"]:
        ann.send(batch(bid("ann", request["round"])))
    assert ann.all_so_far() == []
    assert len(operator.all_so_far()) == count


def test_the_newer_of_two_connections_takes_over(exchange):
    old, operator = exchange.join("ann", "bob"), exchange.join("operator")
    new = exchange.join("ann")
    assert old.expect("error")["code"] == "replaced"
    operator.send(batch(quote("ann")))
    operator.send(batch(quote("bob")))
    assert new.expect("batch")["messages"] == [quote("ann")]
    assert old.expect("batch")["messages"] == [quote("bob")]


def test_a_revoked_agent_is_cut_off_and_its_host_keeps_the_others(exchange):
    hosted = [exchange.identities[name] for name in ("ann", "bob")]
    with closing(Link(exchange.address, hosted, PATIENCE)) as link:
        assert welcomed(link) == ["ann", "bob"]
        exchange.revoke("ann")
        assert welcomed(link) == ["bob"]
    with closing(Link(exchange.address, hosted, PATIENCE)) as link:
        assert welcomed(link) == ["bob"]
