"""The class behind each ``defence.name``."""

from accum.config.defence import DefenceConfig
from accum.defences import aggregators, clipping, detectors, discrepancy, validate
from accum.defences.base import Defence
from accum.errors import InputError
from accum.plugins import resolve

DEFENCES: dict[str, type[Defence]] = {
    "none": Defence,
    "clip": clipping.Clipping,
    "median": aggregators.Median,
    "trimmed-mean": aggregators.TrimmedMean,
    "multi-krum": aggregators.MultiKrum,
    "validate": validate.Validate,
    "kd": detectors.KernelDensity,
    "lid": detectors.IntrinsicDimension,
    "gda": detectors.SharedGaussian,
    "gmm": detectors.ClassGaussians,
    "discrepancy": discrepancy.Discrepancy,
    "dsc": discrepancy.SampleCorrection,
}


def defence_class(config: DefenceConfig, online: bool) -> type[Defence]:
    if config.factory is None:
        return DEFENCES[config.name]
    found = resolve(config.factory, "defence.factory")
    if not (isinstance(found, type) and issubclass(found, Defence)):
        raise InputError(f"defence.factory: {config.factory} is not a subclass of accum.Defence")
    # A hook that is never called would pass for a defence that does not help.
    client_hooks = [hook for hook in ("aggregate", "clip_clients") if found.overrides(hook)]
    if client_hooks and not found.per_client:
        raise InputError(f"defence.factory: {client_hooks[0]} runs only with per_client = True")
    if found.per_client if online else found.overrides("screen"):
        needs, setting = ("clients' updates", "online") if online else ("the images", "federated")
        raise InputError(
            f"defence.factory: {config.factory} inspects {needs}, so it does not apply to "
            f"attack.setting: {setting}"
        )
    return found
