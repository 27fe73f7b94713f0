"""The measurements behind docs/performance.md. Run `python -m benchmarks`, or name some of them."""
