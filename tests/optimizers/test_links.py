"""Each optimizer under each link trains as well as Adam, or raises, or is in the manual."""

import numpy as np
import optax
import pytest

from optax_lydia import lydia_auto
from tests.helpers import ROOT, last, train
from tests.optimizers import links
from tests.optimizers.links import LINKS, OURS, held_out_loss

pytestmark = pytest.mark.usefixtures("float32")
ABOUT_AS_WELL = 1.25

RAISES = {
    ("lydia", "around: lookahead"): "needs the loss",
    ("lydia", "around: sam"): "needs the loss",
    ("lydia", "around: split_real_and_imaginary"): "needs the loss",
    ("lydia_auto", "around: sam"): "value_is_signed",  # in a scan, but not under jit
}
# The pairs that do worse, each with the most that its loss may be over Adam's: about twice
# the excess that it has. docs/optimizers.md gives the reason for each link.
DIVERGES = np.inf
DOCUMENTED = {
    "before: scale_by_sign": {"lydia_free": 1.7},
    "before: centralize": {"lydia": 2},
    "before: ema": {"lydia_soap": 2, "lydia_preconditioned": 7, "lydia_auto": 30},
    "before: trace": {
        "lydia_free": DIVERGES,
        "lydia_soap": 2,
        "lydia_preconditioned": 4,
        "lydia_auto": 25,
    },
    "after: ema over 100 steps": dict.fromkeys(OURS.keys() - {"lydia"}, 5),
    "after: apply_every 32 steps": {
        "lydia": DIVERGES,
        "lydia_free": DIVERGES,
        "scale_by_lydia": 3,
        "lydia_auto": 5,
    },
    "after: trace": {"lydia_free": 20},
}


def trains_as_well_as_adam(name, link):
    return held_out_loss(name, link) < ABOUT_AS_WELL * held_out_loss("adam", link)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
def test_every_optimizer_under_a_link(link):
    adam, excepted = held_out_loss("adam", LINKS[link]), DOCUMENTED.get(link, {})
    assert np.isfinite(adam)
    for name in OURS:
        if (name, link) in RAISES:
            with pytest.raises(TypeError, match=RAISES[name, link]):
                held_out_loss(name, LINKS[link])
            continue
        ratio = held_out_loss(name, LINKS[link]) / adam
        assert ratio <= excepted.get(name, ABOUT_AS_WELL), name
        # Rounding decides on which side of the line a small exception falls.
        assert excepted.get(name, 0) <= 2 or ratio > 1.1, f"{name} needs no exception."


def test_the_manual_names_each_link_that_fails():
    page = (ROOT / "docs/optimizers.md").read_text("utf-8")
    table = page.partition("## Chains and wrappers")[2].partition("\n## ")[0]
    for link in [*DOCUMENTED, *(link for _, link in RAISES)]:
        assert f"`{link.split()[1]}`" in table


def test_lydia_auto_trains_before_a_link_that_delays_its_steps():
    assert trains_as_well_as_adam("lydia_auto", LINKS["after: ema"])


@pytest.mark.slow
def test_with_grad_lydia_auto_copes_with_an_earlier_ema():
    with_grad = LINKS["before: ema"]._replace(needs_more=True)
    assert held_out_loss("lydia_auto", with_grad) < 0.06  # The noise is 0.04.


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", ["ema over 100 steps", "apply_every 32 steps", "trace"]
)
def test_a_cap_on_the_momentum_is_the_remedy_for_a_long_delay(link, monkeypatch):
    monkeypatch.setitem(
        links.OPTIMIZERS, "capped", lambda: lydia_auto(max_momentum=0.5)
    )
    assert trains_as_well_as_adam("capped", LINKS[f"after: {link}"])


@pytest.mark.slow
def test_the_gains_undo_a_later_scale_but_not_a_given_rate():
    def distance(optimizer):
        run = train(optimizer, lambda w: ((w - 100) ** 2).sum(), np.zeros(3, "f"), 600)
        return float(last(run.params)[0])

    assert distance(optax.chain(lydia_auto(), optax.scale(0.1))) > 90
    assert distance(lydia_auto(0.001)) == pytest.approx(
        distance(lydia_auto(0.01)) / 10, rel=0.2
    )
