"""Checks and timings on an accelerator, or at small sizes on a CPU. `docs/devices.md` says how to run them."""
