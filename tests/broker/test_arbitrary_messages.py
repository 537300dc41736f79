"""Seeded properties: nothing that a peer sends crashes the codec, the broker or the operator."""

import itertools
import struct
from contextlib import suppress

import msgpack
import numpy as np
from broker.wire import batch, bid, frame, message, quote
from hypothesis import given, settings
from hypothesis import strategies as st

from gridbazaar.agents.validation import AnswerValidator
from gridbazaar.broker.keys import Identity, Roster
from gridbazaar.broker.routing import Router
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import Batch, Bids, Refused
from gridbazaar.protocols.messages import Bid, Open, Quote, Surcharge

NAMES = ("operator", "ann", "bob")
IDENTITIES = {name: Identity.generate(name) for name in (*NAMES, "broker", "stranger")}
BROKER_KEY = IDENTITIES["broker"].public_key
STORE = {"energy": 1, "retention": 1, "charge_efficiency": 1, "discharge_efficiency": 1}
JOIN = message("join", "ann", 0, ranges={"energy": {"lower": 0, "upper": 0}}, ask=0, store=STORE)
SOUND = [
    frame("hello"),
    frame("hello", proofs={"bob": IDENTITIES["bob"].proof(BROKER_KEY)}),
    frame("ping", number=1),
    frame("query"),
    frame("progress", run="r", status="running"),
    frame("error", code="stale", reason="", agent="ann"),
    batch(JOIN),
    batch(message("fault", "ann", reason="no")),
    *(batch(make(name)) for make in (bid, quote) for name in NAMES),
    *(frame("bids", run="r", day=0, round=1, agents=[name], power=bytes(16)) for name in NAMES),
]

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.sampled_from([*NAMES, "bid", "quote", "batch", "hello"]),
    st.text(max_size=5),
    st.binary(max_size=16),
    st.builds(msgpack.ExtType, st.integers(0, 5), st.binary(max_size=4)),
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@st.composite
def with_a_value_changed(draw):
    whole = part = msgpack.unpackb(draw(st.sampled_from(SOUND)))
    while True:
        key = draw(st.sampled_from(list(part) if isinstance(part, dict) else range(len(part))))
        if not (isinstance(part[key], dict | list) and part[key] and draw(st.integers(0, 4))):
            part[key] = draw(values)
            return msgpack.packb(whole)
        part = part[key]


@st.composite
def with_bytes_changed(draw):
    sound = draw(st.sampled_from(SOUND))
    place = draw(st.integers(0, len(sound)))
    return sound[:place] + draw(st.binary(max_size=3)) + sound[place + draw(st.integers(0, 3)) :]


payloads = st.one_of(
    st.sampled_from(SOUND), with_a_value_changed(), with_bytes_changed(), st.binary(max_size=40)
)


@settings(max_examples=500)
@given(payloads)
def test_a_payload_is_refused_or_leaves_only_sound_answers(payload):
    ones = np.ones(2)
    where = {"run": "r", "day": 0}
    asked = [
        Open(**where, round=0, agent="ann"),
        Quote(**where, round=1, agent="bob", price=ones, anchor=ones, stiffness=ones),
    ]
    with suppress(Refused):
        if isinstance(found := codec.decode(payload), Batch):
            with suppress(Refused):
                codec.requests_in(found)
            for answer in AnswerValidator().take(asked, codec.answers_in(found), slots=2):
                assert answer.agent in ("ann", "bob")
                if isinstance(answer, Bid):
                    assert answer.power.shape == (2,)
                    assert np.isfinite(answer.power).all()


@settings(max_examples=120)
@given(st.lists(st.tuples(st.sampled_from(list(IDENTITIES)), st.booleans(), payloads), max_size=12))
def test_the_broker_passes_on_only_what_its_sender_may_say(traffic):
    delivered, gone = [], set()

    def deliver(peer, payload):
        delivered.append((peer.decode(), codec.decode(payload)))
        return peer.decode() not in gone

    roster = Roster("operator", [IDENTITIES[name].pass_for(BROKER_KEY) for name in NAMES])
    router = Router(roster, BROKER_KEY, deliver)
    hellos = [(name, False, frame("hello")) for name in NAMES]
    for sender, leaves, payload in [*hellos, *traffic]:
        delivered.clear()
        gone ^= {sender} if leaves else set()
        router.receive(sender.encode(), IDENTITIES[sender].public_key, [payload])
        router.beat()
        for receiver, found in delivered:
            if isinstance(found, Batch | Bids):
                assert "operator" in (sender, receiver)
                if isinstance(found, Bids):
                    named = set(found.agents)
                else:
                    named = {address.agent for address in codec.addresses_in(found)}
                # Bob's proof is among the payloads, so anyone on the roster may host him.
                assert named <= {receiver if sender == "operator" else sender, "bob"}
                assert sender in NAMES


def test_the_running_broker_outlasts_arbitrary_frames(exchange):
    ann, operator = exchange.join("ann"), exchange.join("operator")

    @settings(max_examples=200)
    @given(payloads)
    def send(payload):
        ann.send(payload)

    send()
    exchange.join("bob").send(batch(bid("bob", 99)))
    while operator.receive().get("messages") != [bid("bob", 99)]:
        assert exchange.thread.is_alive()


@given(st.lists(st.floats(), min_size=1, max_size=5), st.text(max_size=10))
def test_numbers_cross_the_wire_bit_for_bit(numbers, name):
    row = np.array(numbers)
    terms = {"price": row, "anchor": row[::-1], "stiffness": row.copy()}
    sent = Quote(run="r", day=0, round=1, agent=name, surcharges=(Surcharge(row, row),), **terms)
    [payload] = codec.pack([sent])
    plain = msgpack.unpackb(payload)
    assert plain["arrays"][plain["messages"][0]["price"]] == struct.pack(f"<{len(row)}d", *numbers)
    [received] = codec.requests_in(codec.decode(payload))
    assert received.agent == name
    assert received.anchor.tobytes() == row[::-1].tobytes()
    assert received.surcharges[0].rate.tobytes() == row.tobytes()


def test_a_batch_that_is_too_large_is_split(monkeypatch):
    monkeypatch.setattr(codec, "MAX_FRAME_BYTES", 1000)
    bids = [Bid(run="r", day=0, round=1, agent=str(n), power=np.full(30, n)) for n in range(10)]
    batches = [codec.decode(payload) for payload in codec.pack(bids)]
    received = itertools.chain.from_iterable(map(codec.answers_in, batches))
    assert len(batches) > 2
    assert [(one.agent, one.power[0]) for one in received] == [(str(n), n) for n in range(10)]
