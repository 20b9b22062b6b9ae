"""A target's compiled potential and gradient, for optimisers and samplers. Similar data sets share the code."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfbayes.errors import ModelError
from jfbayes.forks import claim_compiler
from jfbayes.inference.cache import use_disk_cache
from jfbayes.inference.target import Target
from jfbayes.likelihood.arrays import Array

# LLVM's first level halves the compilation, and the code is as fast. So does JAX 0.10's older code generator.
_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
# XLA leaves half of an AVX-512 processor's vectors unused by default. The quadrature's exponentials fill them.
_OPTIONS["xla_cpu_prefer_vector_width"] = 512
if jax.__version_info__[:2] == (0, 10):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
    # That version drops optimisation barriers before it fuses, and then computes what they guard many times over.
    _OPTIONS["xla_disable_hlo_passes"] = "cse_barrier_expander"

LARGE = 20_000  # Subjects from which a density without its gradient, being quicker, repays compiling it too.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_for(function: Callable[..., Any]) -> Any:
    """Compile a function whose first argument is a target's structure, and whose second is its arrays."""
    return jax.jit(function, static_argnums=0, compiler_options=_OPTIONS)


def _evaluate(structure: Any, arrays: list[Array], z: Array) -> tuple[tuple[Array, Array], Array]:
    return jax.value_and_grad(structure.unflatten(arrays).potential, has_aux=True)(z)


traced = jax.jit(_evaluate, static_argnums=0)  # The optimiser and the sampler then trace the model only once.
_compiled = compile_for(traced)
_value = compile_for(lambda structure, arrays, z: structure.unflatten(arrays).potential(z)[0])


def prepare() -> None:
    """Check JAX's settings and open the disk cache, before anything is compiled or run."""
    if not jax.config.jax_enable_x64:
        raise ModelError(
            "JAX's 64-bit floats were switched off after jfbayes was imported, and a likelihood needs their digits. "
            'Switch them on again with jax.config.update("jax_enable_x64", True).'
        )
    claim_compiler()
    use_disk_cache()


class Objective:
    """A target's potential and gradient as a function of NumPy coordinates."""

    def __init__(self, target: Target) -> None:
        prepare()
        self.target = target
        arrays, self.structure = jax.tree.flatten(target)
        self.arrays = jax.device_put([np.asarray(array) for array in arrays])

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The potential and its gradient. Where the model cannot be evaluated, the potential is infinite."""
        value, gradient = map(np.asarray, self.evaluate(z)[:2])
        return (float(value), gradient) if np.isfinite(value + gradient.sum()) else (np.inf, np.zeros(len(z)))

    def evaluate(self, z: np.ndarray) -> tuple[Array, Array, Array]:
        """The potential, its gradient, and each subject's term."""
        (value, terms), gradient = _compiled(self.structure, self.arrays, z)
        return value, gradient, terms

    def value(self, z: np.ndarray) -> float:
        value = float(np.asarray(_value(self.structure, self.arrays, z)))
        return value if np.isfinite(value) else np.inf

    def pointwise(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.evaluate(z)[2])

    def trace(self) -> None:
        traced.trace(self.structure, self.arrays, np.zeros(self.target.layout.size + self.target.latent_size))
