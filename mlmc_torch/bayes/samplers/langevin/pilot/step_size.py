"""The step stage."""

import math
from dataclasses import replace

from mlmc_torch.bayes.samplers.langevin.loops import advance_coupled
from mlmc_torch.bayes.samplers.langevin.pilot.ensemble import Ensemble


def choose_step(ensemble: Ensemble) -> Ensemble:
    """Take the longest step that agrees with its half well enough to earn a level."""
    tuning, generator, options = ensemble.tuning, ensemble.generator, ensemble.options.step
    if tuning.sampler.step_size:
        return ensemble
    gradient, z = tuning.gradient, ensemble.state[0]
    remainder = (gradient(z, gradient.draw(len(z), generator)) + z).square().mean(0).max()
    allowed = options.least_gap + options.gap_per_remainder * min(float(remainder), 1.0)
    hot = options.overdispersion * ensemble.state
    most_steps = ensemble.options.coordinates.leg_steps // 16 + 4
    for halvings in range(options.max_halvings + 1):
        tuning = replace(tuning, step_size=tuning.sampler.longest_step / 2**halvings)
        fine, steps = tuning.chain(1), min(tuning.steps(options.trial_time), most_steps)
        x, y = advance_coupled(fine, tuning.chain(), (hot, fine.replicate(hot)), steps, generator)
        gap = x[0] - y[0].view(fine.members, len(z), -1).mean(0)
        gaps = gap.square().mean(0)
        if gaps.topk(math.ceil(options.worst_share * len(gaps))).values.mean() <= allowed:
            break
    return replace(ensemble, tuning=tuning)
