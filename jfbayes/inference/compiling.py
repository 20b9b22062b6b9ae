"""A target's compiled potential and gradient, for optimisers and samplers. Similar data sets share the code."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np

from jfbayes import threads
from jfbayes.errors import ModelError
from jfbayes.forks import claim_compiler
from jfbayes.inference.cache import use_disk_cache
from jfbayes.inference.target import Target
from jfbayes.likelihood.arrays import Array

# XLA leaves half of an AVX-512 processor's vectors unused by default. Our exponentials fill them.
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# LLVM's first level halves the compilation, and the code is as fast. So does JAX 0.10's older code generator.
_OPTIONS: dict[str, Any] = WIDE_VECTORS | {"xla_backend_optimization_level": 1}
# A sum in stages is more kernels to compile, and cannot be fused with its terms.
_OPTIONS["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
# Much of a large gradient's time goes in fresh pages of memory, so it should need few.
_OPTIONS["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
if jax.__version_info__[:2] == (0, 10):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
    # That version drops optimisation barriers before it fuses, and then computes what they guard many times over.
    _OPTIONS["xla_disable_hlo_passes"] += ",cse_barrier_expander"

ALWAYS = np.array(True)
_LIGHT = 40_000  # Numbers in a target, under which its gradient costs less than compiling a way round it.
LARGE = 20_000  # Subjects from which a density without its gradient, being quicker, repays compiling it too.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_for(function: Callable[..., Any]) -> Any:
    """Compile a function whose first argument is a target's structure, and whose second is its arrays."""
    return jax.jit(function, static_argnums=0, compiler_options=_OPTIONS)


@partial(jax.jit, static_argnums=0)  # The optimiser and the samplers then trace the model only once.
def traced(structure: Any, arrays: list[Array], z: Array, wanted: Array) -> tuple[tuple[Array, Array], Array]:
    """The potential and each subject's term; and the gradient if it is `wanted`, or else 0."""
    potential, backward, terms = jax.vjp(structure.unflatten(arrays).potential, z, has_aux=True)
    if sum(array.size for array in arrays) < _LIGHT:
        return (potential, terms), backward(np.float64(1))[0]
    return (potential, terms), jax.lax.cond(wanted, lambda: backward(np.float64(1))[0], lambda: 0 * z)


_compiled = compile_for(lambda structure, arrays, z: traced(structure, arrays, z, ALWAYS))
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


@contextmanager
def compiled(*jobs: Callable[[], Any]) -> Iterator[Executor]:
    """Compile what a sampler needs. The block begins once the first job is done, and ends once all are."""
    with ThreadPoolExecutor(2) as compiler:
        first, *_ = map(compiler.submit, jobs)
        import_module("arviz_stats.base")  # These slow starts fit into the wait.
        threads.libraries()
        first.result()
        yield compiler


class _Structure(NamedTuple):
    """How a target is put together from its arrays."""

    tree: Any
    places: tuple[int, ...]

    def unflatten(self, arrays: list[Array]) -> Target:
        return self.tree.unflatten([arrays[place] for place in self.places])


def flattened(target: Target) -> tuple[Any, list[Array]]:
    """The first two arguments of compiled code. Large arrays that are equal go in once, and so are read once."""
    (leaves, tree), kept, places = jax.tree.flatten(target.compact()), list[np.ndarray](), []
    for leaf in map(np.asarray, leaves):
        alike = (i for i, other in enumerate(kept) if other.dtype == leaf.dtype and np.array_equal(other, leaf))
        places.append(next(alike, len(kept)) if leaf.size > LARGE else len(kept))
        if places[-1] == len(kept):
            kept.append(leaf)
    return _Structure(tree, tuple(places)), jax.device_put(kept)


class Objective:
    """A target's potential and gradient as a function of NumPy coordinates."""

    def __init__(self, target: Target) -> None:
        prepare()
        self.target = target
        self.structure, self.arrays = flattened(target)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The potential and its gradient. Where the model cannot be evaluated, the potential is infinite."""
        value, gradient = map(np.asarray, self.evaluate(z)[:2])
        return (float(value), gradient) if np.isfinite(value + gradient.sum()) else (np.inf, np.zeros(len(z)))

    def evaluate(self, z: np.ndarray) -> tuple[Array, Array, Array]:
        """The potential, its gradient, and each subject's term."""
        (value, terms), gradient = _compiled(self.structure, self.arrays, z)
        return value, gradient, terms

    @cached_property
    def totalled(self) -> tuple[Any, list[Array]]:
        """The structure and arrays for code that wants only the potential."""
        return flattened(self.target.totalled())

    def value(self, z: np.ndarray) -> float:
        value = float(np.asarray(_value(self.structure, self.arrays, z)))
        return value if np.isfinite(value) else np.inf

    def pointwise(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.evaluate(z)[2])

    @property
    def origin(self) -> np.ndarray:
        return np.zeros(self.target.layout.size + self.target.latent_size)

    def trace(self) -> None:
        traced.trace(self.structure, self.arrays, self.origin, ALWAYS)

    def compile(self) -> None:
        self(self.origin)
