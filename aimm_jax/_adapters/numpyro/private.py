"""All that is read here of NumPyro's private names and conventions.

`tests/adapters/numpyro/test_private.py` has a test of each, which says so if a release moves it.
"""

from typing import Any

Site = dict[str, Any]


def mask_of(masked: Any) -> Any:
    """That of a `MaskedDistribution`: True, False or an array."""
    return masked._mask


def scan_step(site: Site) -> Any:
    """The step of the `scan` that is running the site, or None."""
    return site["infer"].get("_scan_current_index")


def is_scanned(site: Site) -> bool:
    """Whether the site holds all the steps of a finished `scan`, on its first axis."""
    return bool(site.get("_control_flow_done"))


def own_name(site: Site) -> str:
    """An enumerated `scan` runs its first steps apart, under prefixed names."""
    name = site["name"]
    while name.startswith("_PREV_"):
        name = name.removeprefix("_PREV_")
    return name


def is_jacobian_of(name: str, latent: str) -> bool:
    """Whether `potential_energy` would so name that site's Jacobian. Scopes add to the front."""
    return name.endswith(f"_{latent}_log_det")


def circular_site(name: str) -> str:
    """The site for which `CircularReparam` would have made this one."""
    return name.removesuffix("_unwrapped")


def circular_factor(name: str) -> str | None:
    """If `CircularReparam` may have made this site, the name of the factor that has its density."""
    stem = circular_site(name)
    return None if stem == name else f"{stem}_factor"
