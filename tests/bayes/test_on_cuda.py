"""What a first user of a GPU would meet, on the make-believe one."""

import pytest
import torch
from pretend_cuda import DeviceAssert, pretend_cuda
from torch.distributions import Categorical
from torch.utils.data import Subset, TensorDataset

import mlmc_torch as mt
from mlmc_torch.bayes.density import linear_predictor
from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams

X = torch.randn(300, 8, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def gpu():
    with pretend_cuda() as device:
        yield device


def test_an_index_out_of_bounds_is_fatal_on_the_device(gpu):
    with pytest.raises(DeviceAssert):
        X.to(gpu)[torch.tensor([300])]
    with pytest.raises(IndexError):
        X.to(gpu)[300]


def test_a_dataset_and_a_whole_run_under_a_default_device(gpu):
    rows = Subset(TensorDataset(X[:, 0]), range(300))
    with torch.device(gpu):
        posterior = mt.Posterior(lambda m, y: -0.5 * (y - m) ** 2, lambda m: 0.0, rows, 0.0)
        result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0)
    assert (result.converged, result.value.device) == (True, gpu)
    assert abs(result.value.cpu() - X[:, 0].mean()) < 4 * result.error.cpu()


def test_tensor_bounds_and_a_constant_prior_follow_the_posterior(gpu):
    box = mt.constraints.interval(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 5.0]))
    posterior = mt.Posterior.from_density(lambda x: torch.tensor(0.0), torch.tensor([0.5, 2]), box)
    result = mt.estimate(mt.PosteriorExpectation(posterior.to(gpu)), sd_tol=0.1, seed=0)
    assert ((result.value.cpu() - torch.tensor([0.5, 3])).abs() < 4 * result.error.cpu()).all()


@pytest.mark.parametrize(
    "pick", [lambda y, rows: y[rows], lambda y, rows: y.gather(0, rows), lambda y, _: y[[299]]]
)
def test_a_likelihood_that_indexes_its_rows_is_probed_safely(pick, gpu):
    data = X[:, 0].to(gpu), torch.arange(300, device=gpu).flip(0)
    posterior = mt.Posterior(lambda w, y, i: -((y - w * pick(y, i)) ** 2), torch.cos, data, 0.0)
    assert "all rows at once" in log_density(posterior).notes[0]


def test_class_logits_are_not_indexed_as_one_column(gpu, monkeypatch):
    monkeypatch.setattr(linear_predictor, "_WORTHWHILE", 0)
    # The first rows are of class 0, which even one column has.
    data = X.to(gpu), X.argmax(1).sort().values.to(gpu)
    posterior = mt.Posterior(
        lambda b, L, y: Categorical(logits=L + b).log_prob(y), lambda b: -b @ b, data, X[0]
    )
    density, reference = log_density(posterior), DenseReference(X[0].to(gpu), X[:8].to(gpu))
    with numerical_mode():
        found, expected = density.expand(reference), LogDensity(density.model).expand(reference)
    torch.testing.assert_close(found.hessian, expected.hessian)


def test_a_device_without_float64_is_refused_at_the_door(gpu, monkeypatch):
    posterior, empty = mt.LogisticRegression(X, X[:, 0] > 0).to(gpu), torch.empty

    def like_mps(*shape, **options):
        if options.get("dtype") == torch.float64 and options.get("device") == gpu:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return empty(*shape, **options)

    monkeypatch.setattr(torch, "empty", like_mps)
    for door in (
        lambda: mt.estimate(mt.PosteriorExpectation(posterior), seed=0),
        lambda: mt.LogisticRegression(X.to(gpu), X[:, 0] > 0),
        lambda: Streams(0).generator(gpu),
    ):
        with pytest.raises(ValueError, match="has no float64"):
            door()
