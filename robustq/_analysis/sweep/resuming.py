"""Opening a sweep's store, and making sure that what it already holds is this sweep's."""

import platform
import warnings

import numpy as np
import xarray as xr

from ..._io.atomic import PathLike
from ..._io.store import Store
from ..._solvers.status import Status
from . import devices
from .axes import Members
from .chunks import Chunks
from .digests import digest_of_methods, digest_of_values, users_classes
from .job import Job, Variable, by_variable

# Solving this many members again takes a fraction of a second. An edit that changes one member in
# twenty is missed twice in a million times.
_MEMBERS_SOLVED_AGAIN = 256
# A solve's residual estimates its error, but does not bound it.
_ERROR_PER_RESIDUAL = 10
# Machines and versions agree to over 40% of the digits: six in float64, and three in float32.
_ROUNDING_EXPONENT = 0.4

ByVariable = dict[str, np.ndarray]


def open_store(
    path: PathLike, blank: xr.Dataset, chunk_shape: tuple[int, ...], definition: dict[str, object]
) -> Store:
    """The store at `path`, new or begun earlier; `ValueError` if it is another sweep's.

    `definition` holds, by name, each thing that decides the results.
    """
    digests = {name: digest_of_values(value) for name, value in definition.items()}
    attributes = {f"digest_of_{name}": digest for name, digest in digests.items()}
    classes = users_classes(list(definition.values()))
    methods_key = f"digest_of_methods_in_python_{platform.python_version()}"
    methods = digest_of_methods(classes)
    if classes:
        attributes[methods_key] = methods
    store = Store(path, blank.assign_attrs(attributes), chunk_shape)

    differing = [n for n in digests if store.attributes.get(f"digest_of_{n}") != digests[n]]
    if "axes" in differing and _have_same_labels(store.open(), blank):
        differing.remove("axes")
    if differing:
        names = " and ".join(differing)
        raise store.refusal(f"belongs to a different sweep, which differs in its {names}")
    if store.attributes.get(methods_key, methods) != methods:
        raise store.refusal(f"was begun before your {_names(classes)} was edited")
    return store


def _have_same_labels(stored: xr.Dataset, blank: xr.Dataset) -> bool:
    """Equal labels can have different bytes, and so different digests: NaN has either sign."""
    same_order = stored["status"].dims == blank["status"].dims
    return same_order and stored.coords.to_dataset().equals(blank.coords.to_dataset())


def _names(classes: list[type]) -> str:
    return " or ".join(dict.fromkeys(cls.__name__ for cls in classes))


def check_stored_results(
    store: Store, job: Job, members: Members, variables: list[Variable], classes: list[type]
) -> None:
    """Solve a sample of the stored members again, and raise `ValueError` if any has changed.

    This finds the edits to a user's `classes` that their digest cannot: those to a function or a
    number outside the class, and any in a store from another Python or with no such digest.
    """
    numbers, stored = _sample(store, Chunks(members.shape, store.chunk_shape))
    if not numbers:
        return
    fresh = by_variable(devices.compute(job, members.values(numbers)), variables, (len(numbers),))
    if changed := np.count_nonzero(_have_changed(stored, fresh, float(np.finfo(job.dtype).eps))):
        raise store.refusal(
            f"holds results that this sweep does not give ({changed} of {len(numbers)} that were "
            f"solved again), as if your {_names(classes)}, or something it uses, was edited"
        )


def _sample(store: Store, chunks: Chunks) -> tuple[list[int], ByVariable]:
    """The numbers and results of members drawn evenly from the finished chunks."""
    random = np.random.default_rng(0)
    finished = [chunk for chunk in chunks.numbers() if store.read(chunks.region(chunk))]
    chosen = random.permutation(finished)[:_MEMBERS_SOLVED_AGAIN].tolist()
    numbers, samples = [], []
    for chunk in chosen:
        members = chunks.members(chunk)
        drawn = random.permutation(len(members))[: _MEMBERS_SOLVED_AGAIN // len(chosen)]
        places = np.unravel_index(drawn, chunks.shape_of(chunk))
        parts = store.read(chunks.region(chunk)) or {}
        numbers += [members[index] for index in drawn]
        samples.append({name: part[places] for name, part in parts.items()})
    names = samples[0] if samples else ()
    return numbers, {name: np.concatenate([sample[name] for sample in samples]) for name in names}


def _have_changed(stored: ByVariable, fresh: ByVariable, eps: float) -> np.ndarray:
    """For each member, whether it differs by more than another machine or version could explain."""
    # A newer solver may well converge where an older one did not.
    changed = (stored["status"] != fresh["status"]) & (stored["status"] != Status.NOT_CONVERGED)
    tolerance = eps**_ROUNDING_EXPONENT + _ERROR_PER_RESIDUAL * (
        stored["residual"] + fresh["residual"]
    )
    # Between them, these three respond to any change in the claim, the utility or the market.
    for name in ("value", "certainty_equivalent", "log_multiplier"):
        with np.errstate(invalid="ignore"):  # A value may have overflowed.
            changed |= np.abs(fresh[name] - stored[name]) > tolerance * (1 + np.abs(stored[name]))
    return changed


def warn_of_other_versions(store: Store, versions: str) -> None:
    """Warn if an unfinished store was begun with other `versions` of robustq or JAX."""
    before = store.attributes.get("versions")
    if before != versions and "failed" not in store.attributes:
        warnings.warn(
            f"{store.name} was begun with {before} and goes on with {versions}; "
            f"the last digits may differ from those of an unbroken run",
            stacklevel=3,
        )
