"""Devices that refuse work, or do not state their memory."""

import types

import jax
import jax.numpy as jnp
import pytest

from optax_lydia._base import failures, limits, platform


def test_a_refused_allocation_gets_the_remedy_in_the_first_call_and_in_later_ones():
    if platform.is_accelerator():
        pytest.skip("Its compiler may refuse the program before any allocation.")
    beyond_any_address_space = jax.jit(lambda x: jnp.full(2**50, x, jnp.uint8))
    for _ in range(2):
        with (
            pytest.raises(MemoryError, match="Lower max_memory"),
            failures.out_of_memory_advice("Lower max_memory."),
        ):
            beyond_any_address_space(1).block_until_ready()


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("RESOURCE_EXHAUSTED: Failed to allocate 8GiB", (True, False)),
        ("INTERNAL: Failed to launch: CUDA_ERROR_OUT_OF_MEMORY", (True, False)),
        ("UNIMPLEMENTED: Unsupported algorithm on the current device", (False, True)),
        ("INVALID_ARGUMENT: Buffer has been deleted or donated", (False, False)),
    ],
)
def test_a_refusal_is_known_by_its_text_in_either_class(kind, message, expected):
    error = kind(message)
    assert (
        failures.is_out_of_memory(error),
        failures.is_unsupported(error),
    ) == expected


def test_other_errors_get_no_advice():
    with (
        pytest.raises(ValueError, match=r"^shapes$"),
        failures.out_of_memory_advice(""),
    ):
        raise ValueError("shapes")


@pytest.mark.parametrize(
    ("is_accelerator", "stats", "gibibytes"),
    [
        (False, None, 512),
        (True, {"bytes_limit": 12 * 2**30}, 12),
        (True, None, 4),
        (True, {"bytes_in_use": 0}, 4),
        (True, {"bytes_limit": 0}, 4),
    ],
)
def test_only_a_cpu_has_the_hosts_memory(is_accelerator, stats, gibibytes, monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: stats)
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    monkeypatch.setattr(platform, "is_accelerator", lambda: is_accelerator)
    monkeypatch.setattr(limits, "host_memory", lambda: 512 * 2**30)
    assert limits.device_memory() == gibibytes * 2**30
