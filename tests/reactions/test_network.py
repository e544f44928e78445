"""Networks: how they are written, how fast they fire, and what they refuse."""

import math

import numpy as np
import pytest
import torch

import mlmc_torch as mt

Network = mt.ReactionNetwork


def rates_at(network, *counts):
    x = torch.tensor(counts, dtype=torch.float64)
    return network(x.new_zeros(len(x)), x).tolist()


def test_mass_action_uses_falling_factorials():
    network = Network({"2 A + B -> C": 0.5, "0 -> A": 3, "C -> ": 2})
    assert network.species == ("A", "B", "C")
    assert network.change.tolist() == [[-2, -1, 1], [1, 0, 0], [0, 0, -1]]
    assert rates_at(network, [4, 3, 5], [1, 3, 0], [-2, -1, -1]) == [
        [18, 3, 10],
        [0, 3, 0],
        [0, 3, 0],
    ]


@pytest.mark.parametrize(
    "reactions",
    [
        ["2A->B", "B-->∅"],
        ["A + A → B", " B -> "],
        ("2*A -> 1 B", "B -> 0"),
        ([[2, 0], [0, 1]], [[0, 1], [0, 0]]),
        (np.array([[2.0, 0], [0, 1]]), torch.tensor([[0, 1], [0, 0]])),
    ],
)
def test_spellings_of_one_network(reactions):
    network = Network(reactions, np.array([1, 2]), species=["A", "B"])
    assert network.reactions == ("2 A -> B", "B -> 0")
    assert rates_at(network, [3, 4]) == [[6, 8]]


def test_species_sets_the_order():
    network = Network({"A -> B": 1.0}, species=["B", "idle", "A"])
    assert network.change.tolist() == [[1, 0, -1]]


def test_a_propensity_cannot_take_what_is_not_there():
    network = Network(["2 A -> 0", "A -> 2 A"], propensity=lambda t, x: 7 + x.expand(-1, 2))
    assert rates_at(network, [2], [1], [-3]) == [[9, 9], [0, 8], [0, 7]]


def test_a_network_is_a_module():
    network = Network(["A -> 0"], torch.tensor([2.0]))
    assert network.change.dtype == torch.float32
    other = Network({"A -> 0": 5.0})
    other.load_state_dict(network.double().state_dict())
    assert rates_at(other, [3]) == [[6]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Network({"A -> 0": 1, "0 -> A": -2}), "rate of '0 -> A' .* not negative, got -2"),
        (lambda: Network({"A -> 0": math.nan}), "must be finite"),
        (lambda: Network(["A -> 0"], [1, 2]), "each of the 1 reactions"),
        (lambda: Network(["A -> 0"]), "got neither"),
        (lambda: Network({"A -> 0": 1}, propensity=lambda t, x: x), "got both"),
        (lambda: Network({"A -> 0": 1}, [1]), "given twice"),
        (lambda: Network({"A <-> B": 1}), "reversible reaction as two"),
        (lambda: Network({"0.5 A -> B": 1}), "cannot read '0.5 A'"),
        (lambda: Network({"A -> B": 1}, species=["A"]), r"mention \['B'\]"),
        (lambda: Network({"A -> B": 1}, species=["A", "A"]), "distinct"),
        (lambda: Network(([[1, 0]], [[1]]), [1]), "both have shape"),
        (lambda: Network(([[-1]], [[1]]), [1]), "reactants must hold whole numbers"),
        (lambda: Network([], []), "reactions must be a list"),
    ],
)
def test_bad_networks(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([-1, 0], "whole numbers from 0 up, got -1"),
        ([0.5, 0], "got 0.5"),
        ([1], r"shape \(2,\)"),
        ({"C": 1}, r"names \['C'\]"),
        (lambda n, generator: torch.ones(n), r"shape \(3, 2\)"),
    ],
)
def test_bad_starts(x0, message):
    with pytest.raises(ValueError, match=message):
        mt.ReactionExpectation(Network({"A -> B": 1}), x0, 1.0)


@pytest.mark.parametrize(
    ("propensity", "message"),
    [
        (lambda t, x: x[:, 0], r"shape \(B, reactions\)"),
        (lambda t, x: 1 - x, "negative rate -4 for '0 -> A'"),
        (lambda t, x: x if t > 1 else 2 * x, "torch.where"),
        (lambda t, x: x * math.exp(t), "torch.where"),
    ],
)
def test_bad_propensities(propensity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.ReactionExpectation(Network(["0 -> A"], propensity=propensity), [5], 1.0)
