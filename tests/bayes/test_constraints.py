"""Constrained parameters against closed forms, and densities that fail at some points."""

import math
import pickle

import pytest
import torch
from scipy import special
from torch.distributions import MultivariateNormal, Wishart

import mlmc_torch as mt
from mlmc_torch import constraints
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.runtime.streams import Streams


def assert_mean(posterior, truth, device, quantity=None):
    problem = mt.PosteriorExpectation(posterior.to(device), quantity)
    result = mt.estimate(problem, sd_tol=0.05, seed=0)
    assert result.converged
    assert ((result.value.cpu() - torch.as_tensor(truth)).abs() < 4 * result.error.cpu()).all()


def standard_normal(x):
    return -0.5 * x.square().sum()


def below_the_rest(p):
    return constraints.interval(0, 1 - p["a"])


def dirichlet(p):
    return 2 * p["a"].log() + 3 * p["b"].log() + 4 * (1 - p["a"] - p["b"]).log()


def test_ordered_normals_are_order_statistics(device):
    posterior = mt.Posterior.from_density(standard_normal, torch.arange(3.0), constraints.ordered)
    assert_mean(posterior, 1.5 / math.sqrt(math.pi) * torch.tensor([-1, 0, 1]), device)


def test_positive_ordered_gammas_are_order_statistics(device):
    posterior = mt.Posterior.from_density(
        lambda x: (x.log() - x).sum(), torch.tensor([1.0, 2.0]), constraints.positive_ordered
    )
    assert_mean(posterior, [1.25, 2.75], device)


@pytest.mark.parametrize(("centre", "concentration"), [(math.pi, 30.0), (-2.0, 3.0)])
def test_a_von_mises_angle_has_no_seam(centre, concentration, device):
    posterior = mt.Posterior.from_density(
        lambda angle: concentration * (angle - centre).cos(), 0.5, constraints.circular
    )
    length = special.i1(concentration) / special.i0(concentration)
    truth = [length * math.cos(centre), length * math.sin(centre)]
    assert_mean(posterior, truth, device, lambda angle: torch.stack([angle.cos(), angle.sin()]))


def test_angles_are_reported_in_one_turn():
    angles = torch.tensor([-math.pi, 7.0, -1.0], dtype=torch.float64)
    posterior = mt.Posterior.from_density(lambda x: x.cos().sum(), angles, constraints.circular)
    assert posterior.init.tolist() == pytest.approx([math.pi, 7 - 2 * math.pi, -1.0])


@pytest.mark.parametrize("kind", [constraints.positive_definite, constraints.lower_cholesky])
def test_the_jacobian_of_a_matrix_is_that_of_its_lower_triangle(kind):
    init = torch.eye(3, dtype=torch.float64).expand(2, 3, 3)
    space = log_density(mt.Posterior.from_density(lambda x: 0.0, init, kind)).model.space
    x, (rows, columns) = torch.arange(12).double().sin(), torch.tril_indices(3, 3)
    jacobian = torch.func.jacrev(lambda x: space.constrain(x)[:, rows, columns].flatten())(x)
    matrices, log_determinant = space.constrain_with_jacobian(x)
    assert kind.check(matrices).all()
    torch.testing.assert_close(log_determinant, jacobian.slogdet().logabsdet)
    torch.testing.assert_close(space.unconstrain({None: matrices}), x)


def test_a_wishart_precision_is_conjugate(device):
    Y = torch.randn(30, 2, generator=torch.Generator().manual_seed(0)).cumsum(1)
    posterior = mt.Posterior(
        lambda P, y: MultivariateNormal(P.new_zeros(2), precision_matrix=P).log_prob(y),
        lambda P: Wishart(P.new_tensor(4.0), torch.eye(2, device=P.device)).log_prob(P),
        Y,
        torch.eye(2),
        constraints.positive_definite,
    )
    assert_mean(posterior, 34 * torch.linalg.inv(torch.eye(2) + Y.T @ Y), device)


def test_a_bound_that_depends_on_another_parameter_survives_pickling(device):
    bounds = {"b": below_the_rest, "a": constraints.unit_interval}
    posterior = mt.Posterior.from_density(dirichlet, {"a": 0.5, "b": 0.1}, bounds)
    posterior = pickle.loads(pickle.dumps(posterior))
    assert float(posterior.init["b"]) == pytest.approx(0.1)
    assert_mean(posterior, [3 / 12, 4 / 12], device, lambda p: torch.stack([p["a"], p["b"]]))


def test_an_empty_interval_has_no_mass():
    posterior = mt.Posterior.from_density(
        lambda p: 0.0, {"a": 0.5, "b": 0.1}, {"b": below_the_rest}
    )
    values = log_density(posterior).value(torch.tensor([[0.5, 0.0], [1.5, 0.0]]))
    assert values.tolist() == pytest.approx([math.log(0.5 / 4), -math.inf])


@pytest.mark.parametrize(
    ("init", "bounds", "message"),
    [
        ({"b": 0.1, "a": 0.5}, {"b": below_the_rest}, "only the parameters before it"),
        ({"a": 0.5, "b": 0.6}, {"b": below_the_rest}, "strictly inside"),
        ({"a": 0.5, "b": 0.1}, {"b": lambda p: p["a"]}, "must come from"),
        (torch.zeros(2), constraints.ordered, "strictly inside its constraint ordered"),
        (1.0, constraints.positive_ordered, "strictly inside"),
        (torch.ones(2, 2), constraints.positive_definite, "strictly inside"),
        (0.0, None, r"log_density\(init\) is -inf"),
    ],
)
def test_bad_constraints_and_densities_are_refused(init, bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.Posterior.from_density(torch.log, init, bounds)


def test_tensor_bounds_follow_the_posterior(device):
    box = constraints.interval(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 5.0]))
    posterior = mt.Posterior.from_density(lambda x: torch.tensor(0.0), torch.tensor([0.5, 2]), box)
    assert_mean(posterior, [0.5, 3.0], device)


@pytest.mark.parametrize(
    ("factorise", "bad"),
    [
        (lambda A: MultivariateNormal(0 * A[0], A).log_prob(A[0]), -1.0),
        (torch.linalg.inv, 0.0),
        (lambda A: torch.linalg.solve(A, A[0] + 1), 0.0),
        (lambda A: torch.linalg.lu_factor(A).LU, 0.0),
        (lambda A: torch.linalg.eigh(A).eigenvalues, math.nan),
        (torch.linalg.svdvals, math.nan),
        (lambda A: torch.linalg.matrix_power(A, -2), 0.0),
    ],
)
def test_a_failed_factorisation_spoils_one_chain_alone(factorise, bad, device):
    def log_p(x):
        return factorise(x * torch.tensor([[2.0, 1.0], [1.0, 3.0]], device=x.device)).sum()

    density = log_density(mt.Posterior.from_density(log_p, 1.0).to(device))
    x = torch.tensor([[1.0], [2.0], [3.0]], device=device)
    spoiled = torch.tensor([[1.0], [bad], [3.0]], device=device)
    # Both before and after the calls go on tape.
    for _ in range(3):
        value, slope = density.value_and_gradient(spoiled)
        expected = density.value_and_gradient(x)
        assert value[1] == density.value(spoiled)[1] == -math.inf
        assert slope[1].isnan()
        assert density.gradient(spoiled)[1].isnan()
        torch.testing.assert_close((value[::2], slope[::2]), (expected[0][::2], expected[1][::2]))
    assert float(expected[0][1]) == pytest.approx(float(log_p(x[1, 0])), rel=1e-5)


def test_a_density_with_its_own_gaussian_is_not_searched():
    density = log_density(mt.Posterior.from_density(standard_normal, torch.full((2,), 1e3)))
    own = DenseReference(torch.full((2,), 0.01), torch.eye(2))
    density.own_reference = lambda generator: own
    tuning = tune(density, mt.KineticSGLD(), Streams(0).generator("cpu"))
    assert tuning.reference is own
    assert not tuning.concerns
    assert "other modes" in tuning.notes[0]
