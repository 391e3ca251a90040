"""Random vectors with the marginals and the correlation matrix that you ask for, in JAX.

Names are imported on first use, from the list in `__init__.pyi`, so that the command line can
answer `--help` without JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
