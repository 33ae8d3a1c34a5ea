"""The constants of `lydia_auto`'s rule. They were chosen by benchmarks/training.py."""

from typing import NamedTuple

from optax_lydia._optimizers.metrics.rms import Rms

RMS = Rms(b2=0.99, eps=1e-8)
WARM_UP = 20  # in steps, which is also the span of the rate's means
AVERAGE = 13  # The average spans about the last 1/13 of the run.
MATRIX = 8  # A matrix's factor is this many times the RMS of its starting values,
SMALLEST_START = 0.1  # which counts as at least this share of 1/√inputs.
# Blocks are whitened one by one, and their steps can add up. With n blocks on a matrix's
# shorter side, the step's spectral norm can be √n times that of the whole matrix whitened.
# So beyond this width the factor falls by that root. Adam's steps add up in the same way.
FULL_WIDTH = 128


class Rate(NamedTuple):
    """The shares of |value| and of the shed loss that a step aims at, and r's ceiling."""

    of_value: float
    of_shed: float
    ceiling: float


# By `rotate`. Without it the entries of a step act together, so ⟨g, u⟩ is larger, and a
# transformer runs away at a lower rate.
RATE = {True: Rate(0.7, 2.0, 0.01), False: Rate(1.4, 4.0, 0.005)}
FIRST_RATE = 5e-5  # The floor of the rate from the shed loss, where it starts.
# It leaves the floor within this many steps, unless the run starts near a saddle. From then
# on the gains may grow, which takes the run away from there.
LATE_START = 40
CLIMBING = 1.01  # A rate that grows by more than this in a step is still being found.
FAR_FROM_MINIMUM = 1e-3  # ⟨g, u⟩ is over this share of its peak.

# The change of log b after a short step and after any other. A gain grows only if over
# 65% of the steps fall short. With a lower share, noise alone would raise it.
GAIN_UP, GAIN_DOWN = 0.035, -0.065
MOST_LOG_GAIN = 14
# A step is short only while ⟨g, u⟩ is over this share of its peak. On separable data the
# gradient fades but never turns, and the gains would grow without end.
STILL_STEEP = 0.05
MOVING = 0.1  # An entry counts if it is this share of a step away from its average.

SPIKE = 1e4  # A gradient whose norm is this many times the usual one is dropped.
USUAL_NORM_DECAY = 0.99
