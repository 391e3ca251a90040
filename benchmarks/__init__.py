"""Speed and accuracy against peers: `python -m benchmarks`. docs/performance.md has the method.

Each section is a module whose `run()` returns its Markdown tables, by the name of their place in
the manual.
"""
