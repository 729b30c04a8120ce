"""The options with which XLA compiles our programs for a CPU.

They are XLA's debug options, which any release may drop. A trial compilation would lengthen every
cold start, so the first real one is the probe: if XLA refuses an option, none is passed again.
"""

import threading
from typing import Any, TypeAlias

from .features import IS_JAX_0_10, is_enabled

Options: TypeAlias = dict[str, Any]

# On JAX 0.10 these halve the time to compile, and cost no time at run.
_COMMON: Options = {}
if IS_JAX_0_10:
    _COMMON = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}

# What `optimise` means for a specialised program, which is there to run as fast as it can.
FULLY_OPTIMISED: Options = _COMMON
# What it means for the program of a size class, which runs as fast with these and compiles about
# 15% sooner. A specialised fit would run 30 to 50% slower with them.
LIGHTLY_OPTIMISED: Options = {
    **_COMMON,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# A program compiles in about half the time with these, and runs about ten times slower.
UNOPTIMISED: Options = {**_COMMON, "xla_backend_optimization_level": 0}

_refused = threading.Event()


def if_accepted(options: Options) -> Options | None:
    """Return the options, or None for XLA's defaults if they are refused or switched off."""
    if not options or _refused.is_set() or not is_enabled("compiler_options"):
        return None
    return options


def record_refusal(error: Exception, options: Options | None) -> bool:
    """Return whether an error is XLA's refusal of one of these options, and if so give them up."""
    is_refusal = any(name in str(error) for name in options or ())
    if is_refusal:
        _refused.set()
    return is_refusal
