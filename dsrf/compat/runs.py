"""A complete `config.toml` as a request over its own defaults. It is all that earlier releases stored of a plan."""

from typing import NamedTuple

from dsrf.compat.settings import Record, flow_settings


class StoredConfig(NamedTuple):
    settings: Record
    request: Record
    """The values of the keys that the user named."""
    baseline: Record
    """The defaults under that request."""
    dormant: Record
    """What a stage that is off would run with. It also clears the preset's arms, and its correction's settings."""
    sized_for: float | None


def read_config(table: Record, settings: Record) -> StoredConfig:
    """`table` is the file's content, and `settings` the same, validated and with the keys that its release lacked."""
    for arm in settings["compare"].values():
        if settings["distill"] is None and isinstance(arm.get("distill"), dict):  # It followed the arm's own reflow.
            arm["distill"] = flow_settings(settings["reflow"] | arm.get("reflow", {})) | arm["distill"]
    request: Record = {}
    for key in table.get("named", ()):
        section, _, inner = key.partition(".")
        if not inner:
            request[section] = settings[section]
        elif inner in (settings.get(section) or ()):
            request[section] = request.get(section, {}) | {inner: settings[section][inner]}
    baseline = dict(settings)
    if "enabled" in request.get("tune", ()):
        baseline["tune"] = settings["tune"] | {"enabled": False}
    if settings["network"] is None and settings["refine"] is None:  # The holdout is 0 only until refinement needs one.
        del baseline["holdout"]
    sized_for = table.get("sized_for")
    dormant = {"distill": flow_settings(settings["reflow"]), "compare": None, "pairs.correction": "jitter"}
    return StoredConfig(settings, request, baseline, dormant, None if sized_for == "none" else sized_for)
