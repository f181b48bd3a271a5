"""One agent alone, with the test as its network."""

import logging
import random
import struct
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from agent_aims import Swarm
from helpers import NO_EDGES, close
from hypothesis import given, settings
from hypothesis import strategies as st

from dopd_torch import Agent, Box, InputError, TrackingDOPD

ZERO = torch.zeros(1, dtype=torch.float64)
WISH = {"a": 4.0, "b": 7.0, "c": 10.0}


def agent(name, others="abc", constraint=lambda x: x - 3, **options):
    return Agent(name, [other for other in others if other != name], constraint, ZERO, **options)


def step(one):
    return one.step(lambda x: (x - WISH[one.name]) ** 2)


def play(agents, steps):
    for _ in range(steps):
        for one in agents.values():
            for name, message in step(one).items():
                if name in agents:
                    agents[name].receive(one.name, message)


def uses(agents):
    return [one.x.item() for one in agents.values()]


def test_alone_it_is_the_same_rule():
    alone, rule = agent("a", "", lambda x: x**2 - 3), TrackingDOPD(lambda x: x**2 - 3)
    state = rule.init(ZERO[None])
    for _ in range(20):
        assert step(alone) == {}
        state = rule(state, lambda x: (x[:, 0] - 4) ** 2, NO_EDGES)
        close([alone.x.item(), alone.price.item()], [state.x.item(), state.lam.item()], 1e-9)


def test_crashes_returns_splits_and_healing_on_unlike_clocks():
    assert max(Swarm(N=10, seed=5).recoveries().values()) <= 400


def test_it_tells_what_it_knows_and_its_neighbours_can_change(caplog):
    caplog.set_level(logging.INFO)
    agents = {name: agent(name, "ab", patience=5) for name in "ab"}
    play(agents, 120)
    close([*uses(agents), agents["a"].price.item()], [1.5, 4.5, 5], 1e-4)
    assert abs(agents["a"].violation) < 1e-3
    agents["c"] = agent("c", "b", patience=5)
    agents["b"].add_neighbour("c")
    play(agents, 100)
    close(uses(agents), [0, 3, 6], 1e-3)
    agents["b"].remove_neighbour("a")
    play(agents, 80)
    close(uses(agents), [3, 1.5, 4.5], 1e-3)
    assert [one.heard for one in agents.values()] == [[], ["c"], ["b"]]
    assert agents["b"].dropped == {"not from a neighbour": 80}
    for news in (
        "b is joined by c",
        "b lost a: it was removed",
        "a lost b after 5 steps: it is silent",
    ):
        assert news in caplog.text


def test_a_meter_can_hold_the_whole_limit():
    agents = {name: agent(name, "abc", lambda x: x, patience=5) for name in "bc"}
    agents["a"] = agent("a", "abc", lambda x: x - 9, feasible_set=Box(0, 0), patience=5)
    play(agents, 120)
    close(uses(agents), [3, 6, 0], 1e-3)
    del agents["b"]
    play(agents, 120)
    close(uses(agents), [9, 0], 1e-3)


def test_equalities_and_a_plain_projection_in_float32():
    agents = {
        name: Agent(name, [other], lambda x: x - 7, torch.zeros(1), lambda x: x.clamp(max=8), 1)
        for name, other in ("ab", "ba")
    }
    play(agents, 100)
    close([*uses(agents), agents["a"].price.item()], [6, 8, -4], 1e-3)


def test_a_restart_whose_clock_was_set_back_is_taken_in(monkeypatch):
    agents = {name: agent(name, "ab", patience=5) for name in "ab"}
    play(agents, 10)
    monkeypatch.setattr("time.time_ns", lambda: 1)
    agents["b"] = agent("b", "ab", patience=5)
    play(agents, 80)
    close(uses(agents), [1.5, 4.5], 1e-3)


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_under_any_order_of_loss_crash_and_return_the_limit_holds_and_the_books_balance(seed):
    chance, folder = random.Random(seed), tempfile.TemporaryDirectory()

    def started(name):
        return agent(name, patience=4, share=3, share_file=Path(folder.name, name))

    agents, drawn, on_the_way = {name: started(name) for name in WISH}, {}, []
    for _ in range(150):
        name, event = chance.choice("abc"), chance.random()
        if event < 0.05:
            agents[name] = started(name)
        elif event < 0.07:
            agents[name].leave()
        outbox = agents[name].step(lambda x: (x - chance.choice([0, 10])) ** 2)
        on_the_way += [(name, *each) for each in outbox.items()]
        for sender, receiver, message in chance.choices(on_the_way[-12:], k=2) + on_the_way[:1]:
            agents[receiver].receive(sender, message)
        drawn[name] = agents[name].drawn.item()
        assert sum(drawn.values()) <= 9
        assert sum(one.share.item() for one in agents.values()) <= 9
    agents = {name: started(name) if chance.random() < 0.5 else agents[name] for name in agents}
    play(agents, 150)
    close(sum(uses(agents)), 9, 1e-2)
    close(sum(one.share.item() for one in agents.values()), 9, 1e-6)
    folder.cleanup()


def test_share_goes_where_it_is_needed_stays_with_the_silent_and_is_handed_over():
    agents = {name: agent(name, patience=5, share=3, share_file=name) for name in WISH}
    play(agents, 100)
    close([one.drawn.item() for one in agents.values()], [0, 3, 6], 1e-2)
    silent = agents.pop("c")
    play(agents, 60)
    close(sum(one.drawn.item() for one in agents.values()), 3, 1e-2)
    agents["c"] = silent
    silent.leave()
    assert not silent.has_left
    play(agents, 10)
    assert silent.has_left
    del agents["c"]
    play(agents, 80)
    close([one.drawn.item() for one in agents.values()], [1.5, 4.5], 1e-2)
    assert agent("c", share=3, share_file="c").share < 1e-6


def test_a_gift_that_could_not_be_recorded_is_never_made():
    Path("disk").mkdir()
    agents = {"a": agent("a", "c", share=3, share_file="disk/a")}
    agents["c"] = agent("c", "a", share=3, share_file="c")
    Path("disk").rename("unmounted")
    for _ in range(200):  # A program that logs the error and goes on.
        for name, other in ("ac", "ca"):
            with suppress(InputError):
                agents[other].receive(name, step(agents[name])[other])
    Path("unmounted").rename("disk")
    restarted = agent("a", "c", share=3, share_file="disk/a")
    assert restarted.share + agents["c"].share <= 6


def resealed(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


@pytest.fixture(scope="module")
def pair():
    agents = {name: agent(name, "ab") for name in "ab"}
    play(agents, 5)
    return agents["a"], step(agents["b"])["a"]


def books(one):
    ledger = one._ledgers["b"]
    return ledger.newest, ledger.spell, ledger.is_up, ledger.balance().tolist(), id(ledger.fresh)


def test_bad_messages_are_counted_by_their_reason(pair):
    one, good = pair
    before, one.dropped = books(one), type(one.dropped)()
    for bad in (
        *(good[:-1], b"", good + b"0", bytes(2_000_000)),
        resealed(good[:-12] + struct.pack("<d", float("nan"))),
        resealed(good[:4] + b"\x02" + good[5:-4]),
        step(agent("b", "a", equalities=1))["a"],
        step(agent("b", "a", lambda x: x.expand(2)))["a"],
    ):
        one.receive("b", bad)
    assert books(one) == before
    assert one.dropped == {
        "cut short": 2,
        "too long": 2,
        "not finite": 1,
        "of another version": 1,
        "for another shape of problem": 2,
    }


@settings(max_examples=300)
@given(st.integers(0, 100), st.integers(0, 8), st.binary(max_size=16))
def test_no_change_to_a_message_gets_through(pair, at, cut, inserted):
    one, good = pair
    before, count, bad = books(one), one.dropped.total(), good[:at] + inserted + good[at + cut :]
    if bad != good:
        one.receive("b", bad)
        assert (books(one), one.dropped.total()) == (before, count + 1)


def test_a_message_of_version_1_is_read():
    one = agent("a", "b")
    spell = struct.unpack_from("<Q", step(one)["b"], 17)[0]
    header = b"dopd" + struct.pack("<BIIIQQQ", 1, 1, 0, 0, 7, spell, 1)
    one.receive("b", resealed(header + struct.pack("<6d", 2.5, 0, 0, 0, 0, 0)))
    assert (one.heard, one._ledgers["b"].balance().tolist()) == (["b"], [2.5])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Agent("a", [], lambda x: x, ZERO[None]), r"float tensor \[n\]"),
        (lambda: Agent("a", "bc", lambda x: x, ZERO), "list of names"),
        (lambda: Agent("a", ["a"], lambda x: x, ZERO), "other than the agent's own"),
        (lambda: agent("a", constraint=lambda x: x[None]), r"a tensor \[m\]"),
        (lambda: agent("a", constraint=lambda x: x.expand(30_000)), "use fewer rows"),
        (lambda: agent("a").step(lambda x: x.expand(2)), "with one number"),
        (lambda: agent("a").step(lambda x: x / 0), "cost"),
        (lambda: agent("a").receive("b", "text"), "is bytes"),
        (lambda: agent("a").leave(), "no hard limit"),
        (lambda: agent("a", share=1), "both share and share_file"),
        (lambda: agent("a", share=-1, share_file="a"), "from 0 on"),
        (lambda: agent("a", share=1, share_file="no/folder"), "cannot write"),
        (lambda: [agent("a", share=k, share_file="a") for k in (1, 2)], "another first share"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
