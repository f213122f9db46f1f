"""A supermarket or a fleet, from flags."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import mfjax as mf
from mfjax.cli.options import OPTIONAL_PARAMETERS, USUAL_PARAMETERS, ModelFlags, count_in, number
from mfjax.cli.shapes import shape_named
from mfjax.core.errors import InputError, check_names

_ROUTINGS = {
    "shortest": "ShortestQueue",
    "prefer-working": "PreferWorking",
    "avoid-failed": "AvoidFailed",
    "health-checked": "HealthChecked",
}
_REPAIRS = {
    "own": "OwnRepairman",
    "super": "SuperRepairman",
    "crew": "RepairCrew",
    "technicians": "Technicians",
}


def farm_of(flags: ModelFlags, base: Any, texts: Mapping[str, str], varied: Collection[str]) -> Any:
    """`base` with the flags' changes; if it is None, one of the paper's models.

    It has the optional parameters that have `texts`, and those that are to be `varied`.
    """
    values = {name: number(name, text) for name, text in texts.items()}
    if base is not None and (flags.model or flags.as_printed or flags.fleet):
        raise InputError(
            "The file says which model it is. Leave out --model, --as-printed or --fleet."
        )
    if flags.as_printed and (flags.routing or flags.repair or flags.fleet):
        raise InputError("--as-printed is for the paper's four models. Choose one by --model.")
    model = base or mf.paper_model((flags.model or "IV").upper(), as_printed=flags.as_printed)
    for role, choices in ("routing", _ROUTINGS), ("repair", _REPAIRS):
        if (choice := getattr(flags, role)) is not None:
            policy, old = _policy_named(choice, choices, role), getattr(model, role).parameters
            kept = {name: old[name] for name in policy.parameters.keys() & old}
            model = model.replace(**{role: policy.replace(**kept)})

    if "crew_share" in values and "crew_share" not in model.parameters:
        raise InputError(
            f"--crew-share {flags.crew_share} needs a crew. Add --repair crew or technicians."
        )
    if "d2" in values and "d2" not in model.parameters:
        mf.SuperRepairman(values.pop("d2"))  # unused, but a bad value is still a mistake
        warnings.warn("--d2 has no effect when each server has its own repairman.", stacklevel=1)
    wanted = {*values, *varied} - {*model.parameters}
    model = model.replace(**options_in(flags, wanted, values)).replace(**values)
    return model if flags.fleet is None else _with_classes(flags, model, flags.fleet)


def options_in(
    flags: ModelFlags, wanted: Collection[str], values: Mapping[str, Any]
) -> dict[str, Any]:
    """Those that have a flag, and those that bring the `wanted` parameters."""
    options: dict[str, Any] = {}
    for time in "service", "repair":
        name, scv = f"{time}_shape", f"{time}_scv"
        text = getattr(flags, name) or ("hyperexponential" if scv in wanted else None)
        if text is not None:
            has_scv = scv in wanted or scv in values
            options[name] = shape_named(name, text, values.get(scv, 1) if has_scv else None)
    if "idle_failure_rate" in wanted:
        options["idle_failure_rate"] = 0
    if flags.on_failure is not None:
        options["on_failure"] = flags.on_failure.lower()
    for name in "buffer", "batch_size", "service_batch":
        if (count := getattr(flags, name)) is not None:
            options[name] = count_in(name, count)
    return options


def _policy_named(choice: str, choices: Mapping[str, str], role: str) -> Any:
    names = {key: key for key in choices} | {name.lower(): key for key, name in choices.items()}
    key = names.get(choice.lower().replace("_", "").replace("-", ""), choice.replace("_", "-"))
    check_names([key], choices, role)
    return getattr(mf, choices[key])()


def _with_classes(flags: ModelFlags, model: Any, path: Path) -> Any:
    from mfjax.farm.fleet import BY_CLASS
    from mfjax.io.tables import read_sheet

    rates, others = read_sheet(
        path, ["share", *USUAL_PARAMETERS], flags.encoding, flags.sheet, exact=OPTIONAL_PARAMETERS
    )
    for name in rates:
        if name not in BY_CLASS:
            raise InputError(f"{path}: {name} is the same for all classes. Give it as a flag.")
        flags.check_not_given(name, path)
    if "share" not in rates:
        raise InputError(f"{path} has no column 'share'. Give each class's share of servers.")
    given = {*rates, *flags.given(), *OPTIONAL_PARAMETERS}
    if defaults := [name for name in BY_CLASS if name not in given]:
        warnings.warn(
            f"{path} gives no {' or '.join(defaults)}; the default is used.", stacklevel=1
        )
    names = next((column.tolist() for column in others.values()), None)
    try:
        return mf.Fleet(**vars(model) | rates, names=names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
