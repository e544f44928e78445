"""What every kind of `Coordinates` promises."""

import pytest
import torch

from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference
from mlmc_torch.bayes.transforms.conditional import ConditionalCoordinates
from mlmc_torch.bayes.transforms.scales import ScaleCoordinates

# Of six parameters, the first two are scales or hubs, and the others effects.
KINDS = {
    "dense": lambda draw, at: DenseReference(draw(6), draw(6, 6)),
    "low rank": lambda draw, at: LowRankReference(
        draw(6), draw(6).exp(), torch.linalg.qr(draw(6, 2)).Q, draw(2).exp()
    ),
    "scales": lambda draw, at: ScaleCoordinates(
        at[2:], 0 * at[2:], at[1:2], draw(4), draw(4), draw(4), draw(3, 4), draw(1, 12)
    ),
    "conditional": lambda draw, at: ConditionalCoordinates(
        draw(6),
        at[:1],
        draw(1, 6) * (at > 1),
        at[:2],
        draw(2),
        [1, 2],
        *2 * [(at[3:, None] == at).double()],
        draw(3).sigmoid(),
        draw(3),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_inverse_and_the_log_determinant_belong_to_the_map(kind, device):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)

    coordinates, u = KINDS[kind](draw, torch.arange(6, device=device)), draw(3, 6)
    x, log_determinant = coordinates.forward(u)
    torch.testing.assert_close(coordinates.inverse(x), u)
    jacobian = torch.autograd.functional.jacobian(lambda v: coordinates.forward(v)[0], u[2])
    torch.testing.assert_close(log_determinant[2], jacobian.slogdet().logabsdet)
