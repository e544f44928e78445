"""The points, the bridge, and the noise that is read from scrambles."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import mlmc_torch as mt
from mlmc_torch.multilevel.stats.scrambles import scramble_sums
from mlmc_torch.runtime.sobol import SCRAMBLES, Points, Scrambles
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.noise import gaussian, interval_sums


def carrier(samples, device="cpu", steps=0, seed=0):
    points = Points(Scrambles(Streams(seed)), samples, steps)
    return points.carried_by(Streams(seed).generator(device))


def uniforms(samples, dimensions, seed=0):
    generator = carrier(samples, seed=seed)
    return mt.quasi_uniform(len(samples), dimensions, generator, dtype=torch.float64).numpy()


def occupancy(points, first, second):
    cells = (points[:, 0] * first).astype(int) * second + (points[:, 1] * second).astype(int)
    return sorted(np.bincount(cells, minlength=first * second))


@pytest.mark.parametrize("pair", [[0, 1], [3, 17], [38, 39]])
def test_each_scramble_fills_boxes_just_as_scipys_sobol_points_do(pair):
    ours = uniforms(range(256 * SCRAMBLES), 40).reshape(256, SCRAMBLES, 40)
    theirs = qmc.Sobol(40, scramble=False).random(256)[:, pair]
    for scramble in (0, 13):
        for k in range(9):
            boxes = 2**k, 2 ** (8 - k)
            assert occupancy(ours[:, scramble, pair], *boxes) == occupancy(theirs, *boxes)


def test_one_point_is_uniform_and_independent_across_scrambles_and_dimensions():
    point = uniforms(range(5 * SCRAMBLES, 6 * SCRAMBLES), 2000)
    assert abs(point.mean() - 1 / 2) < 4 / np.sqrt(12 * point.size)
    assert abs(point.var() - 1 / 12) < 4 / np.sqrt(180 * point.size)
    assert np.abs(np.corrcoef(point) - np.eye(SCRAMBLES)).max() < 5 / np.sqrt(2000)


@pytest.mark.parametrize("cuts", [(0, 1, 33, 1000, 5000), (0, 2048, 4096, 5000)])
def test_chunks_continue_one_sequence_wherever_they_are_cut(cuts):
    spans = list(map(range, cuts, cuts[1:]))
    parts, whole = [uniforms(span, 3) for span in spans], uniforms(range(5000), 3)
    np.testing.assert_array_equal(np.vstack(parts), whole)
    sums = [
        scramble_sums([torch.tensor(part)], [], np.zeros(3), span.start)["fine"]
        for part, span in zip(parts, spans, strict=True)
    ]
    expected = [[len(rows), *rows.sum(0)] for rows in (whole[i::SCRAMBLES] for i in range(32))]
    np.testing.assert_allclose(sum(sums), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("quasi", [True, False])
def test_draws_have_the_law_the_dtype_and_the_device(device, dtype, quasi):
    n = 2**14
    generator = carrier(range(n), device) if quasi else Streams(0).generator(device)
    z = mt.quasi_normal(n, 2, generator, dtype=dtype)
    u = mt.quasi_uniform(n, 2, generator, dtype=dtype)
    assert {(x.dtype, x.device.type) for x in (z, u)} == {(dtype, device.type)}
    assert 0 < u.min() < u.max() < 1
    both = torch.cat([z, (u - 0.5) * 12**0.5], dim=1).cpu().double()
    assert (both.T @ both / n - torch.eye(4)).abs().max() < 4 * (2 / n) ** 0.5


@pytest.mark.parametrize(("steps", "count"), [(1, 1), (7, 7), (32, 32), (100, 32), (1000, 5)])
def test_the_bridge_gives_independent_sums_and_fixes_the_end_first(steps, count):
    lengths, matrix = interval_sums(steps, count)
    assert sum(lengths) == steps
    np.testing.assert_allclose(matrix @ matrix.T, np.diag(lengths), atol=1e-10)
    np.testing.assert_allclose(matrix.sum(0), steps**0.5 * np.eye(count)[0], atol=1e-10)


def test_increments_are_standard_normals_even_past_the_steps_foreseen(device):
    n, like = 2**14, torch.empty(0, device=device)
    generator = carrier(range(n), device, steps=75)
    steps = [gaussian((n, 2), like, generator) for _ in range(70)]
    steps = torch.cat([torch.stack(steps), gaussian((10, n, 2), like, generator)]).cpu()
    rows = steps.transpose(0, 1).flatten(1).double()
    assert (rows.T @ rows / n - torch.eye(160)).abs().max() < 5 * (2 / n) ** 0.5
    # Pseudo-random ends would be off by about 8e-3.
    assert (steps[:75].sum(0) / 75**0.5).mean(0).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((64, 30_000, carrier(range(64))), {}, ValueError, "30,000 dimensions.*21,201"),
        ((32, 2, carrier(range(64))), {}, ValueError, "all 64 samples"),
        ((64, 0, torch.Generator()), {}, ValueError, "dimensions must be at least 1"),
        ((64, 2, 0), {}, TypeError, "torch.Generator"),
        ((64, 2, torch.Generator()), {"dtype": torch.int64}, TypeError, "floating"),
    ],
)
def test_bad_draws_are_refused(arguments, options, error, message):
    with pytest.raises(error, match=message):
        mt.quasi_normal(*arguments, **options)
